// Carries out one *visit* of one node, from the step that enters the node to its end. A visit goes through the keys
// of the node's definition in this order:
//
// 1. `rule` and `when` decide whether the node is skipped.
// 2. `input` is evaluated, and a job starts (`jobs.ts`). With `each`, that happens for each item of a list.
// 3. When the work has succeeded, `set` changes the flow's state, and then `action` is evaluated.
//
// `frames.ts` then chooses the next nodes. A visit can span many transitions, so its progress is kept in the node's
// *cell*, a small JSON value in the run's own table (see `state.ts`).
import { NodeError } from '../../expression/problems.js';
import { isTruthy } from '../../expression/template.js';
import { checkName, show } from '../../model/checks.js';
import { MAX_ITEMS } from '../limits.js';
import type { PlanNode } from '../parse/plan.js';
import { failureFromError, errorWithNodePath } from './failures.js';
import { advanceFrame } from './frames.js';
import { startJob } from './jobs.js';
import { evaluate, outputsOf, setState, evaluateToValue, type ExpressionScope } from './scope.js';
import {
  cellKeys,
  type ItemProgress,
  type FlowJob,
  type JobAddress,
  type NodeCell,
  type JobResult,
  type StoredValue,
} from './state.js';
import { saveVisit } from './trail.js';
import type { FrameContext, TransitionState } from './transition-state.js';

/** The most items that one step starts. It bounds the cost of a step. */
const ITEMS_PER_STEP = 50;

/** Begins a visit of a node. `succeeded` is the number of the node's needs that have succeeded. */
export async function enterNode(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  succeeded: number,
): Promise<void> {
  const before = await transition.getNode(context, node.name);
  // If a retry has made more of the needs succeed, the last visit's work lacked their outputs and is not resumed.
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
  });
  const scope = { context, node };
  try {
    if (resume && before.items) {
      cell.items = { ...before.items, redo: before.items.redo.toSorted((a, b) => a - b), failed: undefined };
    } else if (
      !ruleAllows(node, succeeded) ||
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
function deleteEarlierJob(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  index: number,
): void {
  transition.cells.set(cellKeys.job({ frame: context.id, node: node.name, index }), undefined);
}

/** Returns whether the node's `rule` lets it run, given how many of its needs have succeeded. */
function ruleAllows({ rule, needs }: PlanNode, succeeded: number): boolean {
  if (rule === 'all_done' || needs.length === 0) return true;
  return rule === 'any_succeeded' ? succeeded > 0 : succeeded === needs.length;
}

/** Evaluates the input, and the `sleep` or `wait` if there is one, and starts the job of a node or of one item. */
async function startWork(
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
  { needs }: PlanNode,
): Promise<StoredValue> {
  const { frame, plan } = context;
  if (plan.start !== undefined) return frame.previous ?? '';
  return needs.length === 0 ? frame.input : outputsOf(transition, context, needs, 'input');
}

/** Evaluates a node's `each`, and returns the progress of a list in which no item has started. */
async function listItems(
  transition: TransitionState,
  scope: ExpressionScope & { node: PlanNode },
): Promise<ItemProgress> {
  const each = scope.node.each!;
  let list = await evaluateToValue(transition, each, scope, 'each');
  let items = await transition.values.parse(list);
  if (!Array.isArray(items) && each.kind === 'expression' && !each.expression.steps) {
    // JSONata returns a list of one item as that item, and an empty list as no value.
    items = items === undefined ? [] : [items];
    list = transition.values.fromData(items, 'each');
  }
  if (!Array.isArray(items)) throw new NodeError(`each needs a list, and got ${show(items)}.`);
  if (items.length > MAX_ITEMS)
    throw new NodeError(`each got ${items.length} items; the limit is ${MAX_ITEMS}.`);
  return {
    list,
    total: items.length,
    serial: transition.nextSerial(),
    next: 0,
    done: 0,
    length: 0,
    active: [],
    redo: [],
  };
}

/**
 * Starts the next items of a node with `each`, as far as its `concurrency` and the transition's budget allow. It ends
 * the node if no item can start and none is under way.
 */
export async function startItems(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
): Promise<void> {
  const cell = transition.setNode(context, node, (await transition.getNode(context, node.name))!);
  const { items } = cell;
  if (cell.state !== 'running' || !items) return;
  items.filling = undefined;
  for (let started = 0; started < ITEMS_PER_STEP && mayStartItem(node, items); started++) {
    if (started > 0 && !transition.mayStartMore()) break;
    const resume = items.redo.length > 0;
    const index = resume ? items.redo.shift()! : items.next++;
    try {
      const list = (await transition.values.parse(items.list)) as unknown[];
      const item = transition.values.fromData(list[index], 'item');
      await startWork(transition, { context, node, index, item }, resume);
      items.active.push(index);
    } catch (error) {
      if (!resume) deleteEarlierJob(transition, context, node, index);
      await recordItem(transition, items, index, { failure: failureFromError(error) });
    }
  }
  await advanceItems(transition, context, node, cell);
}

/** Returns whether another item may start: none has failed, the node is below its concurrency, and one is left. */
function mayStartItem(
  { concurrency }: PlanNode,
  { failed, active, redo, next, total }: ItemProgress,
): boolean {
  return !failed && active.length < concurrency && (redo.length > 0 || next < total);
}

/** Stores an item's output, or notes its failure. An output that makes the list of outputs too large is a failure. */
async function recordItem(
  transition: TransitionState,
  items: ItemProgress,
  index: number,
  given: JobResult,
): Promise<void> {
  let result = given;
  try {
    if ('output' in result) {
      const length = items.length + (await transition.values.text(result.output)).length;
      transition.values.checkLength(length, 'The list of outputs');
      transition.cells.set(cellKeys.itemOutput(items.serial, index), result.output);
      items.length = length;
      items.done++;
      return;
    }
  } catch (error) {
    result = { failure: failureFromError(error) };
  }
  items.redo.push(index);
  if ('failure' in result && index < (items.failed?.index ?? Infinity))
    items.failed = { index, failure: result.failure };
}

/**
 * Adds a step to start more items if any may start, and otherwise ends the node once no item is under way. After a
 * failure, the items that are under way may finish, so that a retry does not have to repeat them.
 */
async function advanceItems(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
): Promise<void> {
  const items = cell.items!;
  if (mayStartItem(node, items)) {
    if (!items.filling)
      transition.steps.push({ do: 'fill', frame: context.id, epoch: context.frame.epoch, node: node.name });
    items.filling = true;
  } else if (items.active.length === 0) {
    await endNode(transition, context, node, cell, await resultOfItems(transition, context, node, items));
  }
}

/** Returns the list of all items' outputs, or the failure of the first item in the list that failed. */
async function resultOfItems(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  items: ItemProgress,
): Promise<JobResult> {
  if (items.failed) {
    const { index, failure } = items.failed;
    return { failure: { ...failure, at: failure.at ?? `${context.frame.prefix}${node.name}[${index}]` } };
  }
  const results = Array.from({ length: items.total }, (_, index) => cellKeys.itemOutput(items.serial, index));
  const texts: string[] = [];
  for (const output of await transition.cells.getAll<StoredValue>(results))
    texts.push((await transition.values.text(output!)) || 'null');
  try {
    return { output: transition.values.fromJoinedText(`[${texts.join(',')}]`, 'The list of outputs') };
  } catch (error) {
    return { failure: failureFromError(error) };
  }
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
  await recordItem(transition, items, address.index, result);
  await advanceItems(transition, context, node, cell);
}

/** Ends a node's visit with the result of its work, and advances the frame. Without a result, the node is skipped. */
async function endNode(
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
    const patch = (await evaluate(transition, set, scope)) as Record<string, unknown>;
    await setState(transition, scope.context, patch);
  }
  const chosen = action && (await evaluate(transition, action, scope));
  if (chosen === undefined || chosen === null) return undefined;
  if (typeof chosen === 'object') throw new NodeError(`action must give a word, and gave ${show(chosen)}.`);
  return checkName(String(chosen), 'action');
}
