// Writes a run's *trail*, which users read with `queue.trail()`. The trail lists every visit of every node in the
// order of their starts. Each visit is one cell, which is a small JSON value in the run's own table.
import { truncateText } from '../../model/failure.js';
import type { FailedTry, Visit } from '../../model/flow-data.js';
import type { TaskError } from '../../model/record.js';
import type { PlanNode } from '../parse/plan.js';
import { cellKeys, type JobAddress, type NodeCell } from './state.js';
import type { FrameContext, TransitionState } from './transition-state.js';

/** These two bound a visit's size, however many items its node has. */
const MAX_FAILED_TRIES = 50;
const MAX_MESSAGE_LENGTH = 500;

/**
 * Saves a node's cell, and copies its current visit to the trail. The first call for a visit appends to the trail,
 * and a later call overwrites the same position.
 */
export function saveVisit(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
): NodeCell {
  const { visits, state, startedAt, finishedAt, attempts, action, error, task } = cell;
  const visit: Visit = {
    node: context.frame.prefix + node.name,
    visit: visits,
    state,
    startedAt: startedAt!,
    finishedAt,
    attempts,
    action,
    error,
    task,
  };
  cell.trail ??= transition.head.visits++;
  transition.cells.set(cellKeys.visit(cell.trail), visit);
  return transition.setNode(context, node, cell);
}

/**
 * Adds failed tries to the current visit of a job's node. They have a cell of their own, because the node's cell is
 * written again for each item.
 */
export async function saveFailedTries(
  transition: TransitionState,
  { frame, node, index }: JobAddress,
  tries: readonly FailedTry[],
): Promise<void> {
  const { cells } = transition;
  const key = cellKeys.failedTries((await cells.get<NodeCell>(cellKeys.node(frame, node)))!.trail!);
  const added = tries.map((each) => ({
    ...each,
    error: shortened(each.error),
    index: index < 0 ? undefined : index,
  }));
  cells.set(key, [...((await cells.get<FailedTry[]>(key)) ?? []), ...added].slice(-MAX_FAILED_TRIES));
}

function shortened({ code, name, message }: TaskError): TaskError {
  return { code, name, message: truncateText(message, MAX_MESSAGE_LENGTH) };
}
