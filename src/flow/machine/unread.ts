// Spares a run the size limit for outputs that nothing reads. Such an output is kept while it fits, so that the run's
// record can show it. Beyond the limit it is dropped, where one that is read would fail its node.
import { NodeError } from '../../expression/problems.js';
import { useOfOutput } from '../parse/output-uses.js';
import type { PlanNode } from '../parse/plan.js';
import { targetsOf } from './frames.js';
import { jobAddressOf, type StoredValue } from './state.js';
import type { FrameContext, TransitionState } from './transition-state.js';

/** Returns whether anything may read a node's output or, without `node`, the output of the frame. */
export async function isOutputRead(
  transition: TransitionState,
  context: FrameContext,
  node?: PlanNode,
): Promise<boolean> {
  const use = node ? useOfOutput(context.plan, node, targetsOf(transition, context)) : 'returned';
  if (use !== 'returned') return use === 'read';
  const address = jobAddressOf(context.frame.job);
  if (!address) return true;
  const caller = await transition.frameContext(address.frame);
  return isOutputRead(transition, caller, caller.plan.nodes.get(address.node));
}

/**
 * Returns the output that `join` puts together for a node or a frame. If that is too large and nothing reads it, the
 * result is no value.
 */
export async function joinUnlessUnread(
  transition: TransitionState,
  { context, node }: { context: FrameContext; node?: PlanNode },
  join: () => StoredValue | Promise<StoredValue>,
): Promise<StoredValue> {
  try {
    return await join();
  } catch (error) {
    if (!(error instanceof NodeError) || (await isOutputRead(transition, context, node))) throw error;
    return '';
  }
}
