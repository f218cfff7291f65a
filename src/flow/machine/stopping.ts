// Stops a job and everything below it. The machine does this when a run is cancelled and whenever a job's try ends,
// for example by a timeout. The stopped jobs, nodes and frames stay stored, so that a retry can continue them.
// `state.ts` explains how they fit together.
import { changeMailbox } from './mailbox.js';
import { cellKeys, type FlowJob } from './state.js';
import { saveVisit } from './trail.js';
import type { TransitionState } from './transition-state.js';

/** Cancels whatever a job waits for: its timer, its signal, its task, and all the work of its sub-flow. */
export async function stopJob(transition: TransitionState, key: string, job: FlowJob): Promise<void> {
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
  if (job.frame !== undefined) await stopFrame(transition, job.frame);
}

/** Closes a frame without a result. It stops the jobs of the running nodes, and marks those nodes cancelled. */
async function stopFrame(transition: TransitionState, id: number): Promise<void> {
  const context = await transition.frameContext(id);
  if (!context.frame.open) return;
  context.frame.open = false;
  transition.saveFrame(context);
  await transition.loadNodes(context, context.plan.nodes.keys());
  for (const node of context.plan.nodes.values()) {
    const cell = await transition.getNode(context, node.name);
    if (cell?.state !== 'running') continue;
    const { items } = cell;
    const jobs = (items?.active ?? [-1]).map((index) => cellKeys.job({ frame: id, node: node.name, index }));
    await transition.cells.load(jobs);
    for (const key of jobs) {
      const job = (await transition.cells.get<FlowJob>(key))!;
      if (!items) Object.assign(cell, { task: job.task, frame: job.frame });
      await stopJob(transition, key, job);
    }
    if (items) Object.assign(items, { redo: [...items.redo, ...items.active], active: [] });
    Object.assign(cell, { state: 'cancelled', finishedAt: transition.run.now });
    saveVisit(transition, context, node, cell);
  }
}
