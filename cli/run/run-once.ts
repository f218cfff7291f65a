import { defaultLogger, didYouMean, isFlow, type PushSpec } from '../../src/for-cli/basics.js';
import { internalsOf } from '../../src/for-cli/queue.js';
import { decodeJson, validate } from '../../src/for-cli/schemas.js';
import type { Queue, Task } from '../../src/index.js';
import { inUserTerms, usageError } from '../failure.js';
import { isFlowFile } from '../flow/file-names.js';
import { knownFromTasks } from '../flow/known.js';
import { loadModules } from '../input/modules.js';
import { pushLabels } from '../input/push-flags.js';
import { prepareQueueFor, whileStarted } from '../open-queue.js';
import { pushedTask } from '../output/pushed-task.js';
import { printResult } from '../output/result.js';
import { note, reserveStdout } from '../output/streams.js';
import { closeOnSignal } from '../serve/shutdown.js';
import type { Settings } from '../settings/settings.js';
import { followOnFailure } from './follow-on-failure.js';
import { pushAndFollow, type StartSignal } from './push-and-follow.js';
import { TaskProgress } from './task-progress.js';

export interface RunOnceOptions {
  readonly modules: readonly string[];
  readonly signals: readonly StartSignal[];
  readonly settings: Settings;
  readonly json?: boolean;
}

/** `millrace run`: runs one task or flow on a queue in memory, which also runs the tasks that its handlers push. */
export async function runOnce(
  given: PushSpec,
  { modules, signals, settings, json }: RunOnceOptions,
): Promise<void> {
  reserveStdout();
  const { tasks: exported, setups } = await loadModules(modules);
  const chosen = await chooseTask(given.type, exported, modules);
  const tasks = [...exported.filter(({ name }) => name !== chosen.name), chosen];
  const spec = { ...given, type: chosen.name };
  if (!isFlow(chosen) && (spec.settings?.targets || spec.settings?.version)) {
    throw usageError(`--target and --flow-version are for flows, and ${spec.type} is a task.`);
  }

  // This command has messages of its own for tasks that are left unfinished.
  const queue = await prepareQueueFor({ tasks, setups }, settings, defaultLogger, { warns: false });
  if (setups.length > 0) closeOnSignal(internalsOf(queue).closeWithoutDrain);
  await whileStarted(queue, () => runAndPrint(queue, chosen, spec, { signals, json }));
}

async function runAndPrint(
  queue: Queue,
  chosen: Task,
  spec: PushSpec,
  { signals, json }: Pick<RunOnceOptions, 'signals' | 'json'>,
): Promise<void> {
  const { backend, definition } = internalsOf(queue);
  const schema = definition(spec.type)?.input;
  if (schema) await validate(schema, decodeJson(spec.inputJson), 'input');

  const feed = backend.watch({});
  const progress = new TaskProgress(feed, spec.id);
  const result = await inUserTerms(pushLabels('options'), async () => {
    if (isFlow(chosen)) await (await import('./check-flow.js')).checkFlow(backend, spec.type, signals);
    return pushAndFollow(backend, spec, signals);
  });
  await progress.printedToEnd(result.id);
  const { duplicate } = pushedTask(spec, result.id);
  await printResult(backend, result, { json, gaveInput: true, duplicate });
  const onFailureTypes = (await backend.types()).flatMap(({ type }) => definition(type)?.onFailure ?? []);
  const stuck = await followOnFailure(backend, new Set(onFailureTypes), result.id, progress);
  feed.close();

  const { scheduled, queued, running, waiting } = await queue.stats();
  const left = scheduled + queued + running + waiting - stuck;
  if (left > 0) note(`Tasks that it pushed and did not wait for end unfinished: ${left}. Use dev for those.`);
}

/**
 * Returns the exported task or flow that is named `type`. If there is none, `type` may be the path of a flow file.
 */
async function chooseTask(type: string, tasks: readonly Task[], modules: readonly string[]): Promise<Task> {
  const named = tasks.find(({ name }) => name === type);
  if (named) return named;
  if (isFlowFile(type)) {
    const { checkFiles, flowOf, refuseProblems } = await import('../flow/files.js');
    return flowOf(refuseProblems(await checkFiles([type], knownFromTasks(tasks)), () => true)[0]!);
  }
  const names = tasks.map(({ name }) => name);
  const hint = didYouMean(type, names) || ` There are: ${names.join(', ')}.`;
  throw usageError(`No task in ${modules.join(', ')} is named ${JSON.stringify(type)}.${hint}`);
}
