// Connects the `${…}` expressions of a definition to the data of a run. It loads what an expression refers to, such
// as `input`, `state` or `nodes.x`, and it writes the flow's shared state. `expression/` does the evaluating.
//
// A *frame* is one instance of a flow within the run (see `state.ts`). An inline flow also sees the data of the flows
// around it, so most lookups here go through a list of frames, from the innermost outwards.
import type { DataReference } from '../../expression/expression.js';
import { isObject } from '../../expression/problems.js';
import { fillTemplate, type Template } from '../../expression/template.js';
import type { StateChanges } from '../../model/flow-state.js';
import { groupBy } from '../../util/collections.js';
import type { PlanNode } from '../parse/plan.js';
import { mergeValue } from './merge-state.js';
import type { StoredValue } from './state.js';
import type { FrameContext, TransitionState } from './transition-state.js';

/** Where in a run an expression is evaluated, which decides what its names stand for. */
export interface ExpressionScope {
  readonly context: FrameContext;
  /** The node that holds the expression. It is absent for a flow's own `state` and `output`. */
  readonly node?: PlanNode;
  /** The item and its index, in the input and work of a node with `each`. */
  readonly item?: StoredValue;
  readonly index?: number;
  /** The node's own output, in its `set` and `action`. */
  readonly output?: StoredValue;
}

/** Evaluates a template to data. It rejects with a `NodeError` if an expression fails. */
export function evaluate(
  transition: TransitionState,
  template: Template,
  scope: ExpressionScope,
): Promise<unknown> {
  return fillTemplate(template, {
    load: (references) => loadData(transition, references, scope),
    evaluator: transition.evaluator,
    maxLength: transition.run.maxValueBytes,
  });
}

/**
 * Evaluates a template to a stored value. A template that is just `${input}` or `${nodes.x}` passes the existing
 * value on, without parsing or copying it. `what` names the value in errors.
 */
export async function evaluateToValue(
  transition: TransitionState,
  template: Template,
  scope: ExpressionScope,
  what: string,
): Promise<StoredValue> {
  const [root, key, ...rest] = (template.kind === 'expression' && template.expression.steps) || [];
  if (root === 'input' && key === undefined) return scope.context.frame.input;
  if (root === 'nodes' && typeof key === 'string' && rest.length === 0) {
    return outputOf(transition, await visibleFrames(transition, scope.context), key);
  }
  return transition.values.fromData(await evaluate(transition, template, scope), what);
}

/** Returns a frame and, for an inline flow, the frames around it. The innermost frame comes first. */
async function visibleFrames(transition: TransitionState, context: FrameContext): Promise<FrameContext[]> {
  const contexts = [context];
  let { outer } = context.frame;
  while (outer !== undefined) {
    const enclosing = await transition.frameContext(outer);
    contexts.push(enclosing);
    outer = enclosing.frame.outer;
  }
  return contexts;
}

/**
 * Returns the latest output of the nearest node with this name. It returns the empty string, which stands for no
 * value, if the node failed, was skipped or has not run.
 */
async function outputOf(
  transition: TransitionState,
  contexts: readonly FrameContext[],
  name: string,
): Promise<StoredValue> {
  const context = contexts.find(({ plan }) => plan.nodes.has(name));
  return (context && (await transition.getNode(context, name))?.output) ?? '';
}

/** Builds the data that an expression is evaluated on. It reads only the parts that the expression refers to. */
async function loadData(
  transition: TransitionState,
  references: readonly DataReference[],
  scope: ExpressionScope,
): Promise<Record<string, unknown>> {
  const { values } = transition;
  const contexts = await visibleFrames(transition, scope.context);
  const { frame } = scope.context;
  const data: Record<string, unknown> = {};
  for (const [root, group] of groupBy(references, (reference) => reference.root)) {
    const named = group.flatMap(({ key }) => key ?? []);
    // A reference without a key, such as a bare `nodes`, needs the whole value.
    const whole = named.length < group.length;
    if (root === 'input') data.input = await inputOf(transition, contexts, whole ? [] : named);
    else if (root === 'state') data.state = await flowStateOf(transition, scope.context);
    else if (root === 'item') data.item = await values.parse(scope.item ?? frame.item);
    else if (root === 'index') data.index = scope.index ?? frame.index;
    else if (root === 'output') data.output = await values.parse(scope.output);
    else if (root === 'error') data.error = contexts.find((context) => context.frame.error)?.frame.error;
    // A nested `run` is a field of the data, and must not add a key to what `$$` stands for.
    else if (root === 'run' && group.some(({ nested }) => !nested))
      data.run = { id: transition.run.id, scheduledAt: transition.run.scheduledAt };
    else if (root === 'nodes') {
      const names = new Set([...named, ...(whole ? readableNodes(scope) : [])]);
      const outputs: [string, unknown][] = [];
      if (whole) await transition.loadNodes(scope.context, names);
      for (const name of names)
        outputs.push([name, await values.parse(await outputOf(transition, contexts, name))]);
      data.nodes = Object.fromEntries(outputs);
    }
  }
  return data;
}

/**
 * Returns the names of the nodes that a bare `nodes` stands for. A node of a DAG sees only its needs, because whether
 * any other node has ended is a matter of timing.
 */
function readableNodes({ context: { plan }, node }: ExpressionScope): Iterable<string> {
  return node && plan.start === undefined ? node.needs : plan.nodes.keys();
}

/**
 * Returns what `input` stands for. That is the innermost flow's input, unless it lacks a key of `wanted` that an
 * enclosing flow's input has. The result is then an object of the wanted keys, each from the nearest input that has
 * it.
 */
async function inputOf(
  transition: TransitionState,
  contexts: readonly FrameContext[],
  wanted: readonly string[],
): Promise<unknown> {
  const own = await transition.values.parse(contexts[0]!.frame.input);
  if (contexts.length === 1 || wanted.length === 0) return own;
  const found = new Map<string, unknown>();
  let borrowed = false;
  for (const [depth, { frame }] of contexts.entries()) {
    if (wanted.every((key) => found.has(key))) break;
    const input = Object((await transition.values.parse(frame.input)) ?? {}) as Record<string, unknown>;
    for (const key of wanted.filter((each) => !found.has(each) && Object.hasOwn(input, each))) {
      found.set(key, input[key]);
      borrowed ||= depth > 0;
    }
  }
  return borrowed ? Object.fromEntries(found) : own;
}

async function ownStateOf(
  transition: TransitionState,
  { frame }: FrameContext,
): Promise<Record<string, unknown>> {
  const state = await transition.values.parse(frame.state);
  return isObject(state) ? state : {};
}

/** Returns the state that a frame sees. For an inline flow, its own keys hide those of the flows around it. */
export async function flowStateOf(
  transition: TransitionState,
  context: FrameContext,
): Promise<Record<string, unknown>> {
  let state = {};
  for (const each of await visibleFrames(transition, context))
    state = { ...(await ownStateOf(transition, each)), ...state };
  return state;
}

/**
 * Writes keys of the state. Each key goes to the nearest flow whose state has it. A new key goes to the outermost
 * flow, so that all its inline flows can see the key. A key without a value is written as null. If the changes
 * say what their author had read, they are merged with what has been written since.
 */
export async function setState(
  transition: TransitionState,
  context: FrameContext,
  { before, after }: StateChanges,
): Promise<void> {
  const contexts = await visibleFrames(transition, context);
  let left = Object.entries(after).map(([key, value]) => [key, value ?? null] as const);
  for (const owner of contexts) {
    const state = await ownStateOf(transition, owner);
    const owns = ([key]: readonly [string, unknown]): boolean =>
      owner === contexts.at(-1) || Object.hasOwn(state, key);
    const owned = left.filter(owns);
    left = left.filter((field) => !owns(field));
    if (owned.length === 0) continue;
    const merged = owned.map(([key, value]): [string, unknown] => {
      const current = Object.hasOwn(state, key) ? state[key] : null;
      return [key, before ? mergeValue(before[key], value, current) : value];
    });
    const next = transition.values.fromData({ ...state, ...Object.fromEntries(merged) }, 'state');
    transition.values.discard(owner.frame.state);
    owner.frame.state = next;
    transition.saveFrame(owner);
  }
}

/**
 * Returns the output of a single node as it is, or the outputs of several nodes as an object by name. A node without
 * an output is left out of the object. `what` names the value in errors.
 */
export async function outputsOf(
  transition: TransitionState,
  context: FrameContext,
  names: readonly string[],
  what: string,
): Promise<StoredValue> {
  await transition.loadNodes(context, names);
  if (names.length === 1) return outputOf(transition, [context], names[0]!);
  const fields: string[] = [];
  for (const name of names) {
    const text = await transition.values.text(await outputOf(transition, [context], name));
    if (text) fields.push(`${JSON.stringify(name)}:${text}`);
  }
  return transition.values.fromJoinedText(`{${fields.join(',')}}`, what);
}
