// Stops jobs. A job that waits for a task, a timer or a signal is stopped at once. A job whose work is an open frame is
// stopped, after a cancel or a timeout, in three parts that may each span many transitions:
//
// 1. The frame's running jobs are stopped, depth first and as far as each transition's budget allows.
// 2. The frame's `always` nodes run, each once nothing before it is under way.
// 3. The frame closes, and the job's try ends as `stoppedBy` says.
//
// The stopped jobs, nodes and frames stay stored, so that a retry can continue them. `state.ts` explains how they fit
// together.
import type { TaskError } from '../../model/record.js';
import { chunks } from '../../util/collections.js';
import type { PlanNode } from '../parse/plan.js';
import { addEnterStep, closeFrame, nodesToRun } from './frames.js';
import { changeMailbox } from './mailbox.js';
import { cellKeys, type FlowJob, type Frame, type JobAddress, type NodeCell } from './state.js';
import { saveVisit } from './trail.js';
import type { FrameContext, TransitionState } from './transition-state.js';

const JOBS_PER_READ = 250;
/** Stopping a frame reads all its nodes. This many of them count as one unit of the budget. */
const NODES_PER_UNIT = 8;

type StopCause = NonNullable<FlowJob['stoppedBy']>;
type StopCursor = NonNullable<NonNullable<Frame['stopping']>['cursor']>;

/** Cancels the timer, the signal and the task that a job waits for. It leaves the job's sub-flow alone. */
export async function stopWaiting(transition: TransitionState, key: string, job: FlowJob): Promise<void> {
  const { timer, signal, task, ticket } = job;
  if (timer) transition.effects.push({ kind: 'timer', job: key, ticket });
  if (signal !== undefined) {
    await changeMailbox(transition, signal, ({ jobs }) => {
      if (jobs.includes(key)) jobs.splice(jobs.indexOf(key), 1);
    });
  }
  if (task !== undefined) {
    transition.head.tasks--;
    transition.effects.push({ kind: 'cancel', task });
  }
  Object.assign(job, { ticket: 0, timer: undefined, signal: undefined, task: undefined });
  transition.cells.set(key, job);
}

/**
 * Stops a job, and returns whether that is done. If it is not, the job has an open frame, which `continueStopping`
 * takes up. `error` is what the `always` nodes see as `${error}`.
 */
export async function stopJob(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  cause: StopCause,
  error: TaskError,
): Promise<boolean> {
  const context = await beginStopping(transition, key, job, cause, error);
  if (!context) return true;
  const ids = await framesToStop(transition);
  if (!ids.includes(context.id)) ids.push(context.id);
  transition.cells.set(cellKeys.framesToStop, ids);
  transition.head.stopping = true;
  return false;
}

/** Stops as much of the work that remains to be stopped as the budget allows. */
export async function continueStopping(transition: TransitionState): Promise<void> {
  const { head, budget } = transition;
  const left: number[] = [];
  for (const id of await framesToStop(transition)) {
    // The end of a timeout moves the run on, which may evaluate expressions.
    const mayGoOn =
      transition.mayStopMore() && (!budget.onlyCancels || (id === head.frame && head.cancelling));
    if (!mayGoOn || !(await stopNodes(transition, await transition.frameContext(id)))) left.push(id);
  }
  head.stopping = left.length > 0 || undefined;
  transition.cells.set(cellKeys.framesToStop, head.stopping && left);
}

async function framesToStop({ head, cells }: TransitionState): Promise<number[]> {
  return (head.stopping && (await cells.get<number[]>(cellKeys.framesToStop))) || [];
}

/** Ends a job's waiting. If the job has an open frame, it marks both as being stopped, and returns the frame. */
async function beginStopping(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  cause: StopCause,
  error: TaskError,
): Promise<FrameContext | undefined> {
  await stopWaiting(transition, key, job);
  const context = job.frame === undefined ? undefined : await transition.frameContext(job.frame);
  if (!context?.frame.open) return undefined;
  const { frame, plan } = context;
  job.stoppedBy = cause;
  // A run that has ended also stops the `always` nodes that an earlier pass has spared.
  if (frame.stopping && !transition.run.hasEnded) return context;
  frame.stopping = { error, cursor: { rank: 0, index: -1 } };
  if (plan.start === undefined) frame.error = error;
  transition.saveFrame(context);
  return context;
}

/** Stops a frame's running nodes from its cursor on. It returns false if the budget has run out before the last. */
async function stopNodes(transition: TransitionState, context: FrameContext): Promise<boolean> {
  const { open, stopping } = context.frame;
  const cursor = stopping?.cursor;
  if (!open || !cursor) return true;
  transition.saveFrame(context);
  const nodes = Array.from(context.plan.nodes.values()).slice(cursor.rank);
  await transition.loadNodes(
    context,
    nodes.map(({ name }) => name),
  );
  for (const node of nodes) {
    const cell = await transition.getNode(context, node.name);
    if (cell?.state !== 'running' || (node.rule === 'always' && !transition.run.hasEnded)) continue;
    if (cursor.rank !== node.rank) Object.assign(cursor, { rank: node.rank, index: -1 });
    if (!(await stopJobsOf(transition, context, node, cell, cursor))) return false;
  }
  stopping.cursor = undefined;
  transition.stopUnits += context.plan.nodes.size / NODES_PER_UNIT;
  transition.framesToCleanUp.add(context.id);
  return true;
}

/** Stops a node's jobs from the cursor on. It returns false if the budget has run out before the last. */
async function stopJobsOf(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
  cursor: StopCursor,
): Promise<boolean> {
  const addressOf = (index: number): JobAddress => ({ frame: context.id, node: node.name, index });
  if (cell.items?.active.length === 0) endAsCancelled(transition, context, node, cell);
  const indexes = (cell.items?.active ?? [-1]).filter((index) => index >= cursor.index).sort((a, b) => a - b);
  for (const some of chunks(indexes, JOBS_PER_READ)) {
    await transition.cells.load(some.map((index) => cellKeys.job(addressOf(index))));
    for (const index of some) {
      cursor.index = index;
      if (!transition.mayStopMore()) return false;
      const key = cellKeys.job(addressOf(index));
      const job = (await transition.cells.get<FlowJob>(key))!;
      if (!cell.items)
        transition.setNode(context, node, Object.assign(cell, { task: job.task, frame: job.frame }));
      // The way back down to where the last transition left off is free, or a small budget would never get past it.
      if (job.stoppedBy !== 'cancel') transition.stopUnits++;
      const inner = await beginStopping(transition, key, job, 'cancel', context.frame.stopping!.error);
      if (!inner) await recordCancelledJob(transition, addressOf(index));
      else if (!(await stopNodes(transition, inner))) return false;
    }
  }
  return true;
}

/** Tells a node that one of its jobs has been stopped. The node is cancelled once none of its jobs is under way. */
export async function recordCancelledJob(transition: TransitionState, address: JobAddress): Promise<void> {
  const context = await transition.frameContext(address.frame);
  const node = context.plan.nodes.get(address.node)!;
  const cell = transition.setNode(context, node, (await transition.getNode(context, node.name))!);
  const { items } = cell;
  items?.redo.push(...items.active.splice(items.active.indexOf(address.index), 1));
  if (!items?.active.length) endAsCancelled(transition, context, node, cell);
}

function endAsCancelled(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
): void {
  saveVisit(
    transition,
    context,
    node,
    Object.assign(cell, { state: 'cancelled', finishedAt: transition.run.now }),
  );
  transition.framesToCleanUp.add(context.id);
}

/**
 * Moves on a frame whose jobs have all been told to stop. It enters the `always` nodes before which nothing is under
 * way, and closes the frame once nothing is left to run.
 */
export async function cleanUpFrame(transition: TransitionState, id: number): Promise<void> {
  const context = await transition.frameContext(id);
  const { frame, plan } = context;
  if (!frame.stopping || frame.stopping.cursor) return;
  const nodes = plan.start === undefined ? nodesToRun(transition, context) : Array.from(plan.nodes.values());
  const cells = await transition.cells.getAll<NodeCell>(nodes.map(({ name }) => cellKeys.node(id, name)));
  // This collects the nodes that are under way or due to run, and all the nodes after them.
  const unfinished = new Set<string>();
  nodes.forEach((node, place) => {
    const cell: NodeCell = cells[place] ?? { state: 'scheduled', visits: 0, attempts: 0 };
    const isDue = node.rule === 'always' && cell.state === 'scheduled' && !transition.run.hasEnded;
    const mustWait = node.needs.some((need) => unfinished.has(need));
    if (isDue || mustWait || cell.state === 'running') unfinished.add(node.name);
    if (!isDue || mustWait || cell.isEntering) return;
    transition.setNode(context, node, { ...cell, isEntering: true });
    addEnterStep(transition, context, node.name);
  });
  if (unfinished.size > 0) return;
  transition.saveFrame(context);
  closeFrame(transition, context, { failure: { error: frame.stopping.error } });
}
