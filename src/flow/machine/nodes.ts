// Carries out one *visit* of one node, from the step that enters the node to its end. A visit goes through the keys
// of the node's definition in this order:
//
// 1. `rule` and `when` decide whether the node is skipped.
// 2. `input` is evaluated, and a job starts (`jobs.ts`). With `each`, that happens for each item (`items.ts`).
// 3. When the work has succeeded, `set` changes the flow's state, and then `action` is evaluated.
//
// `frames.ts` then chooses the next nodes. A visit can span many transitions, so its progress is kept in the node's
// *cell*, a small JSON value in the run's own table (see `state.ts`).
import { NodeError } from '../../expression/problems.js';
import { isTruthy } from '../../expression/template.js';
import { checkName, show } from '../../model/checks.js';
import { givesItsInput, ignoresInput, type PlanNode } from '../parse/plan.js';
import { failureFromError, errorWithNodePath } from './failures.js';
import { advanceFrame } from './frames.js';
import { advanceItems, listItems, recordItem, startItems } from './items.js';
import { startJob } from './jobs.js';
import { evaluate, outputsOf, setState, evaluateToValue, type ExpressionScope } from './scope.js';
import {
  cellKeys,
  type FlowJob,
  type JobAddress,
  type NodeCell,
  type JobResult,
  type StoredValue,
} from './state.js';
import { saveVisit } from './trail.js';
import type { FrameContext, TransitionState } from './transition-state.js';
import { joinUnlessUnread } from './unread.js';

/** Begins a visit of a node. `succeeded` is the number of the node's needs that have succeeded. */
export async function enterNode(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  succeeded: number,
): Promise<void> {
  const before = await transition.getNode(context, node.name);
  // A retry by release 0.1.0 sets `resume` even if needs run again. If more of them succeed, the work is not resumed.
  const resume = before?.resume === true && (before.basis ?? 0) === succeeded;
  if (before?.visits && !resume) deleteEarlierJob(transition, context, node, -1);
  const cell = saveVisit(transition, context, node, {
    state: 'running',
    visits: (before?.visits ?? 0) + 1,
    attempts: 0,
    startedAt: transition.run.now,
    // On a route, expressions still see the previous visit's output until this visit has a new one.
    output: before?.output,
    basis: succeeded || undefined,
    previous: context.frame.depth === 1 ? context.frame.previous : undefined,
  });
  const scope = { context, node };
  try {
    if (resume && before.items) {
      cell.items = { ...before.items, redo: before.items.redo.toSorted((a, b) => a - b), failed: undefined };
    } else if (
      !(await ruleAllows(transition, context, node, succeeded)) ||
      (node.when && !isTruthy(await evaluate(transition, node.when, scope)))
    ) {
      return await endNode(transition, context, node, cell, undefined);
    } else if (node.each) {
      cell.items = await listItems(transition, scope);
    } else {
      return await startWork(transition, scope, resume);
    }
  } catch (error) {
    return endNode(transition, context, node, cell, { failure: failureFromError(error) });
  }
  await startItems(transition, context, node);
}

/**
 * Deletes the job of an earlier visit. A failed job stays stored for a retry, which would otherwise mistake it for a
 * job of the current visit and reopen its sub-flow.
 */
export function deleteEarlierJob(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  index: number,
): void {
  transition.cells.set(cellKeys.job({ frame: context.id, node: node.name, index }), undefined);
}

/** Returns whether the node's `rule` lets it run, given how many of its needs have succeeded. */
async function ruleAllows(
  transition: TransitionState,
  { id }: FrameContext,
  { rule, needs }: PlanNode,
  succeeded: number,
): Promise<boolean> {
  if (rule === 'all_done' || rule === 'always' || needs.length === 0) return true;
  if (rule === 'all_succeeded') return succeeded === needs.length;
  if (rule === 'any_succeeded') return succeeded > 0;
  const ended = await transition.cells.getAll<NodeCell>(needs.map((name) => cellKeys.node(id, name)));
  const hasFailure = ended.some((cell) => cell?.state === 'failed');
  return rule === 'any_failed' ? hasFailure : !hasFailure;
}

/** Evaluates the input, and the work's argument if it has one, and starts the job of a node or of one item. */
export async function startWork(
  transition: TransitionState,
  scope: ExpressionScope & { node: PlanNode },
  resume: boolean,
): Promise<void> {
  const { context, node, item, index = -1 } = scope;
  const input = node.input
    ? await evaluateToValue(transition, node.input, scope, 'input')
    : (item ?? (await defaultInput(transition, context, node)));
  const argument =
    'argument' in node.work ? await evaluate(transition, node.work.argument, scope) : undefined;
  const key = cellKeys.job({ frame: context.id, node: node.name, index });
  const given = { input, argument, item: node.work.kind === 'inline' ? item : undefined };
  await startJob(transition, key, given, resume);
}

/** Returns the input of a node that has neither `input` nor `each`, which is whatever came before the node. */
async function defaultInput(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
): Promise<StoredValue> {
  const { frame, plan } = context;
  const { needs } = node;
  if (ignoresInput(node)) return '';
  if (plan.start !== undefined) return frame.previous ?? '';
  if (needs.length === 0) return frame.input;
  const join = (): Promise<StoredValue> => outputsOf(transition, context, needs, 'input');
  return givesItsInput(node) ? joinUnlessUnread(transition, { context, node }, join) : join();
}

/** Gives a node the final result of one of its jobs. That ends the node, unless it has more items to wait for. */
export async function recordJobResult(
  transition: TransitionState,
  address: JobAddress,
  job: FlowJob,
  result: JobResult,
): Promise<void> {
  const context = await transition.frameContext(address.frame);
  const node = context.plan.nodes.get(address.node)!;
  const cell = transition.setNode(context, node, (await transition.getNode(context, node.name))!);
  cell.attempts += job.attempts;
  const { items } = cell;
  if (!items) {
    Object.assign(cell, { task: job.task, frame: job.frame });
    return endNode(transition, context, node, cell, result);
  }
  items.active.splice(items.active.indexOf(address.index), 1);
  await recordItem(transition, { context, node, index: address.index }, items, result);
  // Only a task's output is sure to be stored for this item alone.
  if (items.dropsOutputs && job.task !== undefined && 'output' in result)
    transition.values.discard(result.output);
  await advanceItems(transition, context, node, cell);
}

/** Ends a node's visit with the result of its work, and advances the frame. Without a result, the node is skipped. */
export async function endNode(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
  result: JobResult | undefined,
): Promise<void> {
  const isRoute = context.plan.start !== undefined;
  let failure = result && 'failure' in result ? result.failure : undefined;
  // If the visit fails, the previous visit's output is put back, so that a retry sees what this visit saw.
  const lastOutput = cell.output;
  Object.assign(cell, { state: 'skipped', finishedAt: transition.run.now, output: undefined });
  if (result && 'output' in result) {
    try {
      cell.output = result.output;
      const chosen = await applySetAndAction(transition, { context, node, output: result.output });
      const action = chosen ?? result.action ?? 'default';
      Object.assign(cell, { state: 'succeeded', action: isRoute ? action : undefined });
    } catch (error) {
      failure = failureFromError(error);
    }
  }
  if (failure) {
    failure = { ...failure, at: failure.at ?? context.frame.prefix + node.name };
    const action = failure.timedOut ? 'timeout' : 'error';
    Object.assign(cell, {
      state: 'failed',
      output: lastOutput,
      error: errorWithNodePath(failure),
      action: isRoute ? action : undefined,
    });
  }
  await advanceFrame(transition, context, node, saveVisit(transition, context, node, cell), failure);
}

/** Applies a node's `set` to the flow's state, and then returns the value of its `action`, if that has one. */
async function applySetAndAction(
  transition: TransitionState,
  scope: ExpressionScope & { node: PlanNode },
): Promise<string | undefined> {
  const { set, action } = scope.node;
  if (set) {
    const after = (await evaluate(transition, set, scope)) as Record<string, unknown>;
    await setState(transition, scope.context, { after });
  }
  const chosen = action && (await evaluate(transition, action, scope));
  if (chosen === undefined || chosen === null) return undefined;
  if (typeof chosen === 'object') throw new NodeError(`action must give a word, and gave ${show(chosen)}.`);
  return checkName(String(chosen), 'action');
}
