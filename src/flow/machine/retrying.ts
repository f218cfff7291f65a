// Reopens a frame that has failed or was stopped, for a retry of the run or for the next try of a sub-flow. It decides
// which nodes stay as they ended, which continue their items or sub-flow, and which start afresh. The flow's state is
// never put back, because the effects that it records have happened.
import { incomingEdgesOf, reachableFrom, type PlanNode } from '../parse/plan.js';
import { addEnterStep, closeWithOutput, nodesToRun } from './frames.js';
import type { NodeCell, StoredValue } from './state.js';
import type { FrameContext, TransitionState } from './transition-state.js';

export async function reopenFrame(transition: TransitionState, id: number): Promise<void> {
  const context = await transition.frameContext(id);
  const { frame, plan } = context;
  Object.assign(frame, { open: true, epoch: frame.epoch + 1, failed: undefined, stopping: undefined });
  transition.saveFrame(context);
  const from = frame.depth === 1 ? transition.head.retryFrom : undefined;
  await (plan.start === undefined ? reopenDag : reopenRoute)(transition, context, from);
}

/** Returns the cell of a node that waits for another visit. If `mayResume`, that continues unfinished work. */
function resetCell(before: NodeCell | undefined, mayResume: boolean): NodeCell {
  const { visits = 0, state, items, basis, previous } = before ?? {};
  const resume = mayResume && (before?.resume ?? (state === 'failed' || state === 'cancelled'));
  return {
    state: 'scheduled',
    attempts: 0,
    visits,
    basis,
    previous,
    items: resume ? items : undefined,
    resume,
  };
}

/**
 * Keeps a node that succeeded or was skipped only if all its needs are kept too. Any other node has acted on a result
 * that may now change, so it keeps neither its output nor its unfinished work.
 */
async function reopenDag(transition: TransitionState, context: FrameContext, from?: string): Promise<void> {
  const { frame, plan } = context;
  const nodes = nodesToRun(transition, context);
  await transition.loadNodes(context, plan.nodes.keys());
  frame.error = undefined;
  const kept = new Map<string, NodeCell>();
  // The plan's order puts every node after its needs.
  for (const node of nodes) {
    const cell = await transition.getNode(context, node.name);
    const ended = node.needs.flatMap((need) => kept.get(need) ?? []);
    const isReady = ended.length === node.needs.length;
    const isCurrent = isReady && node.name !== from;
    if (isCurrent && (cell?.state === 'succeeded' || cell?.state === 'skipped')) {
      kept.set(node.name, cell);
      continue;
    }
    const succeeded = ended.filter(({ state }) => state === 'succeeded').length;
    transition.setNode(context, node, { ...resetCell(cell, isCurrent), arrived: ended.length, succeeded });
    if (isReady) addEnterStep(transition, context, node.name, succeeded);
  }
  frame.left = nodes.length - kept.size;
  if (frame.left === 0) await closeWithOutput(transition, context);
}

async function reopenRoute(transition: TransitionState, context: FrameContext, from?: string): Promise<void> {
  const { frame, plan } = context;
  frame.steps = 1;
  if (from !== undefined) await rewindRoute(transition, context, plan.nodes.get(from)!);
  // The route had reached its end, so only the flow's output remains to be evaluated.
  if (frame.current === undefined) return closeWithOutput(transition, context);
  const cell = await transition.getNode(context, frame.current);
  const reset = { ...resetCell(cell, from === undefined), output: cell?.output };
  transition.setNode(context, plan.nodes.get(frame.current)!, reset);
  addEnterStep(transition, context, frame.current);
}

/** Takes a route back to the latest visit of `from`, and resets the nodes that it has visited since. */
async function rewindRoute(
  transition: TransitionState,
  context: FrameContext,
  from: PlanNode,
): Promise<void> {
  const { frame, plan } = context;
  await transition.loadNodes(context, plan.nodes.keys());
  const edges = incomingEdgesOf(plan);
  const sourcesOf = (name: string): string[] => (edges.get(name) ?? []).map((edge) => edge.from.name);
  const visit = await transition.getNode(context, from.name);
  if (visit?.visits && frame.current !== from.name)
    frame.previous =
      visit.previous ?? (await inferPrevious(transition, context, sourcesOf(from.name), visit));
  // A node in a loop with `from` keeps its output, because `from` may read what it gave in the round before.
  const earlier = reachableFrom(sourcesOf(from.name), sourcesOf);
  for (const node of plan.nodes.values()) {
    const cell = await transition.getNode(context, node.name);
    // A cell without a place on the trail was reset by an earlier retry.
    if (!cell || (cell.trail ?? Infinity) < (visit?.trail ?? Infinity)) continue;
    const output = earlier.has(node.name) ? cell.output : undefined;
    transition.setNode(context, node, { ...resetCell(cell, false), output });
  }
  Object.assign(frame, { current: from.name, error: undefined });
}

/**
 * Returns what came before a visit that release 0.1.0 made, which did not store that. It is the result of the source
 * that was visited last before it, or else the flow's input.
 */
async function inferPrevious(
  transition: TransitionState,
  context: FrameContext,
  sources: readonly string[],
  visit: NodeCell,
): Promise<StoredValue> {
  let latest: NodeCell | undefined;
  for (const name of sources) {
    const cell = await transition.getNode(context, name);
    if (cell?.trail !== undefined && cell.trail < visit.trail! && cell.trail > (latest?.trail ?? -1))
      latest = cell;
  }
  if (!latest) return context.frame.input;
  return latest.error ? transition.values.fromText(JSON.stringify(latest.error)) : (latest.output ?? '');
}
