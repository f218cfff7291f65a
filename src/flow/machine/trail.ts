// Writes a run's *trail*, which users read with `queue.trail()`. The trail lists every visit of every node in the
// order of their starts. Each visit is one cell, which is a small JSON value in the run's own table.
import type { Visit } from '../../model/flow-data.js';
import type { PlanNode } from '../parse/plan.js';
import { cellKeys, type NodeCell } from './state.js';
import type { FrameContext, TransitionState } from './transition-state.js';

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
