// Finds out whether the task of `millrace run` would wait for ever. No other process can reach that command's queue, so
// no signal comes after the start, and no other worker joins.
import type { Backend, RawRecord } from '../../src/for-cli/basics.js';
import type { NodeRecord } from '../../src/index.js';
import { flatNodes } from '../output/nodes.js';

/** A task that cannot go on. It waits for `signal` or, if that is absent, for a worker that has its handler. */
export interface EndlessWait {
  readonly task: RawRecord;
  readonly signal?: string;
}

/** Returns the wait that keeps a task from ever ending, which may be that of a task that it waits for. */
export async function findEndlessWait(backend: Backend, task: RawRecord): Promise<EndlessWait | undefined> {
  if (task.nodes) return inRun(backend, task);
  if (task.state === 'waiting') return inSteps(backend, task);
  if (task.state !== 'queued') return undefined;
  return (await backend.types()).some(({ type }) => type === task.type) ? undefined : { task };
}

export function missingHandlerText({ type }: RawRecord): string {
  return `The task ${JSON.stringify(type)} has no handler here. Export it from a module given with --tasks.`;
}

async function inTaskWithId(backend: Backend, id: string): Promise<EndlessWait | undefined> {
  const task = await backend.get(id);
  return task && findEndlessWait(backend, task);
}

/** The handler may be racing its waits, so it can go on as long as any one of them can end. */
async function inSteps(backend: Backend, task: RawRecord): Promise<EndlessWait | undefined> {
  const waits = task.steps?.filter(({ state }) => state === 'waiting') ?? [];
  if (waits.some(({ until }) => until !== undefined)) return undefined;
  // The latest wait is the one to report, because an earlier one may be the loser of a race.
  let latest: EndlessWait | undefined;
  for (const step of waits.toReversed()) {
    const wait =
      step.task === undefined ? { task, signal: step.name } : await inTaskWithId(backend, step.task);
    if (!wait) return undefined;
    latest ??= wait;
  }
  return latest;
}

/** A run needs all its nodes to end, so one that cannot is enough. */
async function inRun(backend: Backend, run: RawRecord): Promise<EndlessWait | undefined> {
  const signal = run.state === 'waiting' ? signalWithoutTimeout(run.nodes) : undefined;
  if (signal) return { task: run, signal };
  if (Array.from(flatNodes(run.nodes)).some(([, { until }]) => until !== undefined)) return undefined;
  // The tasks are taken from a list, because a node with `each` does not name its own.
  const { items } = await backend.list({ state: 'waiting' });
  for (const { id } of items.filter(({ parent }) => parent === run.id)) {
    const wait = await inTaskWithId(backend, id);
    if (wait) return wait;
  }
  return undefined;
}

/** Returns the name of a signal that a node waits for, where neither that node nor a node around it has a timeout. */
function signalWithoutTimeout(nodes: Record<string, NodeRecord> = {}): string | undefined {
  return Object.values(nodes)
    .filter(({ until }) => until === undefined)
    .map((node) => node.signal ?? signalWithoutTimeout(node.nodes))
    .find(Boolean);
}
