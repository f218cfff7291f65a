// A reference implementation of flows, which `machine.test.ts` compares the real machine with. It runs one node after
// another, and shares no code with the machine. It covers only what `random-flows.ts` generates.
import {
  FORMULAS,
  performTask,
  SIGNAL,
  taskError,
  type FlowData,
  type Flows,
  type NodeData,
} from './random-flows.js';

type Success = { output: unknown; action?: string };
type Failure = { at: string; timedOut?: boolean };
export type FlowResult = Success | Failure;

interface Scope {
  input: unknown;
  state?: Record<string, any>;
  nodes: Record<string, unknown>;
  item?: unknown;
  index?: number;
  output?: unknown;
}

const EXPRESSION = /\$\{([^}]*)\}/g;
const failed = (result: FlowResult | undefined): result is Failure => result !== undefined && 'at' in result;

function fill(template: unknown, scope: Scope): any {
  if (Array.isArray(template) || typeof template === 'boolean') return template;
  if (typeof template !== 'string')
    return Object.fromEntries(Object.entries(template!).map(([key, part]) => [key, fill(part, scope)]));
  const valueOf = (source: string) =>
    source in FORMULAS
      ? FORMULAS[source](scope.state!.rounds)
      : source.split('.').reduce((value: any, key) => value[key], scope);
  const whole = /^\$\{([^}]*)\}$/.exec(template);
  if (whole) return valueOf(whole[1]);
  return template.replace(EXPRESSION, (_, source) => {
    const value = valueOf(source);
    return typeof value === 'string' ? value : (JSON.stringify(value) ?? '');
  });
}

const holds = (value: any) =>
  Boolean(value) && (typeof value !== 'object' || JSON.stringify(value).length > 2);

function needsOf({ needs = [], input, when, each }: NodeData) {
  const mentioned = JSON.stringify([input, when, each]).matchAll(/nodes\.(\w+)/g);
  return [...new Set([...needs, ...Array.from(mentioned, ([, name]) => name)])];
}

/** Returns the needs of each node of a DAG. An `always` node without any needs the last of the other nodes. */
function needsByNode(nodes: FlowData['nodes']) {
  const names = Object.keys(nodes);
  const own = Object.fromEntries(names.map((name) => [name, needsOf(nodes[name])]));
  const isUnplaced = (name: string) => nodes[name].rule === 'always' && own[name].length === 0;
  const isLate = (name: string): boolean => isUnplaced(name) || own[name].some(isLate);
  const others = names.filter((name) => !isLate(name));
  const last = others.filter((name) => !others.some((other) => own[other].includes(name)));
  return Object.fromEntries(names.map((name) => [name, isUnplaced(name) ? last : own[name]]));
}

function outputsOf(names: string[], { nodes }: Scope) {
  return names.length === 1 ? nodes[names[0]] : Object.fromEntries(names.map((name) => [name, nodes[name]]));
}

/** Returns how a run of the flow `main` must end: with an output, or with the path of the node that failed. */
export function interpret(flows: Flows, runInput: unknown, fixed = false): FlowResult {
  function runFlow(flow: FlowData, input: unknown, prefix: string, outerState?: Scope['state']): FlowResult {
    const scope: Scope = { input, state: flow.state ? { ...flow.state } : outerState, nodes: {} };
    const result = (flow.start ? runRoute : runDag)(flow, scope, prefix);
    if (failed(result)) return { at: result.at };
    return flow.output ? { ...result, output: fill(flow.output, scope) } : result;
  }

  function runDag({ nodes }: FlowData, scope: Scope, prefix: string): FlowResult {
    const names = Object.keys(nodes);
    const needs = needsByNode(nodes);
    const results = new Map<string, FlowResult | undefined>();
    const resultOf = (name: string): FlowResult | undefined => {
      if (results.has(name)) return results.get(name);
      const ended = needs[name].map(resultOf);
      const good = ended.filter((result) => result && !failed(result)).length;
      const allowed = {
        all_succeeded: good === ended.length,
        any_succeeded: good > 0,
        any_failed: ended.some(failed),
        none_failed: !ended.some(failed),
      }[nodes[name].rule ?? 'all_succeeded'];
      const given = ended.length === 0 ? scope.input : outputsOf(needs[name], scope);
      results.set(name, allowed === false ? undefined : visit(name, nodes[name], given, scope, prefix));
      return results.get(name);
    };
    names.forEach(resultOf);
    const after = (name: string) => names.filter((other) => needs[other].includes(name));
    const isCleanUp = (name: string): boolean =>
      nodes[name].rule === 'always' && !nodes[name].fail && after(name).every(isCleanUp);
    const counted = names.filter((name) => !isCleanUp(name));
    const byPrecedence = [
      ...counted.filter((name) => nodes[name].fail),
      ...counted.filter((name) => nodes[name].rule !== 'always'),
      ...counted,
    ];
    const last =
      counted.length > 0
        ? counted.filter((name) => after(name).every(isCleanUp))
        : names.filter((name) => after(name).length === 0);
    return byPrecedence.map(resultOf).find(failed) ?? { output: outputsOf(last, scope) };
  }

  function runRoute({ start, nodes }: FlowData, scope: Scope, prefix: string): FlowResult {
    let previous = scope.input;
    for (let name = start!; ;) {
      const result = visit(name, nodes[name], previous, scope, prefix);
      const action = failed(result) ? (result.timedOut ? 'timeout' : 'error') : (result?.action ?? 'default');
      const next = nodes[name].next!;
      const target =
        action in next || action === 'error' || action === 'timeout' ? next[action] : next.default;
      if (target === undefined) return failed(result) ? result : { at: prefix + name };
      if (result) previous = failed(result) ? undefined : result.output;
      if (target === null) return { output: previous, action };
      name = target;
    }
  }

  /** Runs one visit of a node. It returns undefined if the node is skipped. */
  function visit(name: string, node: NodeData, given: unknown, scope: Scope, prefix: string) {
    let result: FlowResult | undefined;
    if (node.when === undefined || holds(fill(node.when, scope)))
      result = node.each ? runItems(node, scope, prefix + name) : runJob(node, given, scope, prefix + name);
    scope.nodes[name] = result && !failed(result) ? result.output : undefined;
    if (!result || failed(result)) return result;
    const after = { ...scope, output: result.output };
    for (const [key, value] of Object.entries(fill(node.set ?? {}, after))) scope.state![key] = value ?? null;
    return node.action ? { ...result, action: fill(node.action, after) } : result;
  }

  function runItems(node: NodeData, scope: Scope, at: string): FlowResult {
    const items = fill(node.each, scope);
    if (!Array.isArray(items)) return { at };
    const output = [];
    for (const [index, item] of items.entries()) {
      const result = runJob(node, item, { ...scope, item, index }, `${at}[${index}]`);
      if (!failed(result))
        output.push(node.continueOnError ? { ok: true, output: result.output } : (result.output ?? null));
      else if (node.continueOnError)
        output.push({ ok: false, error: taskError(result.timedOut ? 'TIMEOUT' : 'TASK_FAILED') });
      else return result;
    }
    return { output };
  }

  function runJob(node: NodeData, given: unknown, scope: Scope, at: string): FlowResult {
    const input = node.input === undefined ? given : fill(node.input, scope);
    const runTask = (type: string, attempts = 1): FlowResult => {
      const taskResult = performTask(type, input, attempts, fixed);
      return 'code' in taskResult ? { at, timedOut: taskResult.code === 'TIMEOUT' } : taskResult;
    };
    let result: FlowResult = { output: input };
    if (node.task) result = runTask(node.task, node.retry);
    else if (typeof node.flow === 'string') result = runFlow(flows[node.flow], input, `${at}.`);
    else if (node.flow) result = runFlow(node.flow, input, `${at}.`, scope.state);
    else if (node.fail) result = { at };
    else if (node.wait)
      result = node.wait === SIGNAL.name ? { output: SIGNAL.value } : { at, timedOut: true };
    for (const type of node.fallback ?? []) if (failed(result)) result = runTask(type);
    return result;
  }

  return runFlow(flows.main, runInput, '');
}
