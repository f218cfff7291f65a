// Takes a node with `each` through its list: it starts a job for each item, collects the items' results, and ends the
// node with them. `nodes.ts` has the rest of a node's visit.
import { NodeError } from '../../expression/problems.js';
import { show } from '../../model/checks.js';
import type { JsonText } from '../../model/json.js';
import type { TaskError } from '../../model/record.js';
import { MAX_ITEMS } from '../limits.js';
import type { PlanNode } from '../parse/plan.js';
import { errorWithNodePath, failureFromError } from './failures.js';
import { deleteEarlierJob, endNode, startWork } from './nodes.js';
import { evaluateToValue, type ExpressionScope } from './scope.js';
import {
  cellKeys,
  type FlowFailure,
  type ItemProgress,
  type JobResult,
  type NodeCell,
  type StoredValue,
} from './state.js';
import { saveFailedTries } from './trail.js';
import type { FrameContext, TransitionState } from './transition-state.js';
import { isOutputRead, joinUnlessUnread } from './unread.js';

/** The most items that one step starts. It bounds the cost of a step. */
const ITEMS_PER_STEP = 50;

/** The cell of an item that has ended: its output or, with `continueOnError`, its error. */
type ItemCell = StoredValue | { readonly error: TaskError };

/** Evaluates a node's `each`, and returns the progress of a list in which no item has started. */
export async function listItems(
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
      const failure = failureFromError(error);
      const failedTry = { attempt: 1, finishedAt: transition.run.now, error: failure.error };
      await saveFailedTries(transition, { frame: context.id, node: node.name, index }, [failedTry]);
      await recordItem(transition, { context, node, index }, items, { failure });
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

/** Stores an item's result, or notes its failure. A result that makes a list that is read too large is a failure. */
export async function recordItem(
  transition: TransitionState,
  { context, node, index }: { context: FrameContext; node: PlanNode; index: number },
  items: ItemProgress,
  result: JobResult,
): Promise<void> {
  const { values } = transition;
  const fail = (failure: FlowFailure): void => {
    items.redo.push(index);
    if (index < (items.failed?.index ?? Infinity)) items.failed = { index, failure };
  };
  if ('failure' in result && !node.continueOnError) return fail(result.failure);
  const entry: ItemCell = 'output' in result ? result.output : { error: itemError(result.failure) };
  if (!items.dropsOutputs) {
    const length = items.length + (await itemText(transition, node, entry)).length;
    try {
      values.checkLength(length, 'The list of outputs');
      items.length = length;
    } catch (error) {
      if (await isOutputRead(transition, context, node)) return fail(failureFromError(error));
      items.dropsOutputs = true;
    }
  }
  // Even a dropped output has its cell, because release 0.1.0 reads them all.
  transition.cells.set(cellKeys.itemOutput(items.serial, index), items.dropsOutputs ? '' : entry);
  items.done++;
}

/** Returns an item's error without its stack. Thousands of stacks would take the list over the size limit. */
function itemError(failure: FlowFailure): TaskError {
  const { code, name, message } = errorWithNodePath(failure);
  return { code, name, message };
}

/** Returns the JSON that stands for an item in the node's output. */
async function itemText(transition: TransitionState, node: PlanNode, entry: ItemCell): Promise<JsonText> {
  if (typeof entry !== 'string') return JSON.stringify({ ok: false, ...entry });
  const text = await transition.values.text(entry);
  if (!node.continueOnError) return text || 'null';
  return text ? `{"ok":true,"output":${text}}` : '{"ok":true}';
}

/**
 * Adds a step to start more items if any may start, and otherwise ends the node once no item is under way. After a
 * failure, the items that are under way may finish, so that a retry does not have to repeat them.
 */
export async function advanceItems(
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
  if (items.dropsOutputs) return { output: '' };
  const results = Array.from({ length: items.total }, (_, index) => cellKeys.itemOutput(items.serial, index));
  const texts: string[] = [];
  for (const entry of await transition.cells.getAll<ItemCell>(results))
    texts.push(await itemText(transition, node, entry!));
  const join = (): StoredValue =>
    transition.values.fromJoinedText(`[${texts.join(',')}]`, 'The list of outputs');
  try {
    return { output: await joinUnlessUnread(transition, { context, node }, join) };
  } catch (error) {
    return { failure: failureFromError(error) };
  }
}
