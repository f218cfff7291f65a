// The `push` and `wait` commands. `push --each` is implemented in cli/each/.
import type { Command } from 'commander';
import {
  checkName,
  formatDuration,
  ignore,
  isFinal,
  MillraceError,
  optional,
  parseDuration,
  systemClock,
  type Backend,
  type TaskResult,
} from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { addEachFlags, FLAGS_NEEDING_EACH, type EachFlags } from '../each/flags.js';
import { inUserTerms, usageError } from '../failure.js';
import { examples, INPUT_HELP } from '../help.js';
import { addPushFlags, pushLabels, pushSpecOf, type PushFlags } from '../input/push-flags.js';
import { printJson, printJsonText, recordJson } from '../output/json.js';
import { duplicateNote, pushedTask, type PushedTask } from '../output/pushed-task.js';
import { printResult } from '../output/result.js';
import { note, print } from '../output/streams.js';
import { printable } from '../output/text.js';
import { printStepsUntil } from '../run/step-progress.js';
import { flagOf } from '../settings/catalog.js';
import { warnIfUnannounced } from '../type-warning.js';

const LABELS = pushLabels('options');

export function addPushCommands(program: Command): void {
  const pushCommand = program
    .command('push')
    .description('add a task to the queue, or one for each row of a file, and print its id')
    .argument('<type>', 'the name of the task or flow')
    .argument('[input]', INPUT_HELP)
    .option('--wait', 'wait for the task, and print its output in place of its id')
    .addHelpText(
      'after',
      examples(
        `millrace push email.send '{"to": "ada@example.com"}'`,
        'millrace push report.build @input.json --wait',
        'millrace push invoice.remind - --delay 3d --id invoice-7 < invoice.json',
        'millrace push page.fetch @page.json --attempts 5 --retry-delay 1s --retry-factor 2',
        'millrace push account.sync 42 --group acme --unique account-42',
        'millrace push search.index @page.json --debounce page-7 --debounce-wait 5s',
        'millrace push email.send --each people.csv --id newsletter-3',
        'millrace push report.build --each reports.csv --group-field customer',
        'millrace push image.resize --each pictures.jsonl --wait > results.jsonl',
      ),
    )
    .action(push);
  addConnectionFlags(addEachFlags(addPushFlags(pushCommand)), 'maxPending', 'maxValueBytes');

  const waitCommand = program
    .command('wait')
    .description('wait for a task to end and print its output')
    .argument('<id>', 'the id that push printed')
    .option('--timeout <duration>', 'give up after this long; the task goes on')
    .addHelpText('after', examples('millrace wait invoice-7', 'millrace wait invoice-7 --timeout 30s --json'))
    .action(wait);
  addConnectionFlags(waitCommand);
}

function push(
  type: string,
  input: string | undefined,
  flags: PushFlags & EachFlags & JsonFlag & { wait?: boolean },
  command: Command,
): Promise<void> {
  const eachOnlyFlag = flags.check ? FLAGS_NEEDING_EACH.find((name) => flags[name] !== undefined) : 'noCheck';
  if (flags.each === undefined && eachOnlyFlag) throw usageError(`${flagOf(eachOnlyFlag)} goes with --each.`);
  if (flags.each !== undefined && input !== undefined) throw usageError('Give an input or --each, not both.');
  return withQueue(command, async (backend, settings) => {
    if (flags.each !== undefined)
      return (await import('../each/push-each.js')).pushEach(backend, type, flags, settings.maxValueBytes);
    const spec = await pushSpecOf({ type, input, flags }, settings.maxValueBytes);
    // The warning is given after the task is stored, so a failure to list the types must not fail the push.
    const warn = (): Promise<void> =>
      warnIfUnannounced(backend, type, ', so the task waits for one').catch(ignore);
    let task: PushedTask = { id: spec.id };
    const onStored = (id: string | undefined): void => {
      task = pushedTask(spec, id);
      if (task.duplicate) note(duplicateNote(task.id, spec));
    };
    if (flags.wait) {
      const result = await inUserTerms(LABELS, () => {
        const running = backend.run(spec, {
          onStored(id) {
            onStored(id);
            void warn();
          },
        });
        return printStepsUntil(running, backend, () => task.id);
      });
      const { duplicate } = pushedTask(spec, result.id);
      return printResult(backend, result, { json: flags.json, gaveInput: true, duplicate });
    }
    const merged = await inUserTerms(LABELS, () => backend.push([spec]));
    onStored(merged?.get(spec.id));
    if (flags.json) await printPushed(backend, task);
    else print(process.stdout.isTTY ? printable(task.id) : task.id);
    await warn();
  });
}

/** Prints the task's record. If the record cannot be read, it prints only the id, since the push has succeeded. */
async function printPushed(backend: Backend, task: PushedTask): Promise<void> {
  const record = await backend.get(task.id).catch(ignore);
  if (record) printJsonText(recordJson({ ...record, ...task }));
  else printJson(task);
}

function wait(id: string, flags: JsonFlag & { timeout?: string }, command: Command): Promise<void> {
  checkName(id, 'id');
  const timeoutMs = optional(flags.timeout, (timeout) => parseDuration(timeout, '--timeout'));
  return withQueue(command, async (backend) => {
    const result = await (timeoutMs === undefined ? backend.wait(id) : waitAtMost(backend, id, timeoutMs));
    await printResult(backend, result, flags);
  });
}

async function waitAtMost(backend: Backend, id: string, ms: number): Promise<TaskResult> {
  // This read opens the connection before the timer starts. Otherwise a short timeout could run out while connecting,
  // even though the task has ended.
  const record = await backend.get(id);
  if (!record || isFinal(record.state)) return backend.wait(id, { resumed: record !== undefined });
  const deadline = new AbortController();
  const message = `Task ${id} did not end within ${formatDuration(ms)}. It goes on; wait again or cancel it.`;
  const cancelTimer = systemClock.after(ms, () => deadline.abort(new MillraceError('TIMEOUT', message)));
  return backend.wait(id, { signal: deadline.signal, resumed: true }).finally(cancelTimer);
}
