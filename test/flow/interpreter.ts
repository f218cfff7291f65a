// A reference implementation of flows, which `machine.test.ts` compares the real machine with. It runs one node after
// another, and shares no code with the machine. It covers only what `random-flows.ts` generates.
import { FORMULAS, performTask, SIGNAL, type FlowData, type Flows, type NodeData } from './random-flows.js';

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

function outputsOf(names: string[], { nodes }: Scope) {
  return names.length === 1 ? nodes[names[0]] : Object.fromEntries(names.map((name) => [name, nodes[name]]));
}

/** Returns how a run of the flow `main` must end: with an output, or with the path of the node that failed. */
export function interpret(flows: Flows, runInput: unknown): FlowResult {
  function runFlow(flow: FlowData, input: unknown, prefix: string, outerState?: Scope['state']): FlowResult {
    const scope: Scope = { input, state: flow.state ? { ...flow.state } : outerState, nodes: {} };
    const result = (flow.start ? runRoute : runDag)(flow, scope, prefix);
    if (failed(result)) return { at: result.at };
    return flow.output ? { ...result, output: fill(flow.output, scope) } : result;
  }

  function runDag({ nodes }: FlowData, scope: Scope, prefix: string): FlowResult {
    const results = new Map<string, FlowResult | undefined>();
    const resultOf = (name: string): FlowResult | undefined => {
      if (results.has(name)) return results.get(name);
      const node = nodes[name];
      const needs = needsOf(node);
      const good = needs.map(resultOf).filter((result) => result && !failed(result)).length;
      const enough = { all_done: 0, any_succeeded: 1 }[node.rule as string] ?? needs.length;
      const given = needs.length === 0 ? scope.input : outputsOf(needs, scope);
      results.set(name, good >= enough ? visit(name, node, given, scope, prefix) : undefined);
      return results.get(name);
    };
    const names = Object.keys(nodes);
    const needed = Object.values(nodes).flatMap(needsOf);
    const last = names.filter((name) => !needed.includes(name));
    return names.map(resultOf).find(failed) ?? { output: outputsOf(last, scope) };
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
      if (failed(result)) return result;
      output.push(result.output ?? null);
    }
    return { output };
  }

  function runJob(node: NodeData, given: unknown, scope: Scope, at: string): FlowResult {
    const input = node.input === undefined ? given : fill(node.input, scope);
    const runTask = (type: string, attempts = 1): FlowResult => {
      const taskResult = performTask(type, input, attempts);
      return 'code' in taskResult ? { at, timedOut: taskResult.code === 'TIMEOUT' } : taskResult;
    };
    let result: FlowResult = { output: input };
    if (node.task) result = runTask(node.task, node.retry);
    else if (typeof node.flow === 'string') result = runFlow(flows[node.flow], input, `${at}.`);
    else if (node.flow) result = runFlow(node.flow, input, `${at}.`, scope.state);
    else if (node.wait)
      result = node.wait === SIGNAL.name ? { output: SIGNAL.value } : { at, timedOut: true };
    for (const type of node.fallback ?? []) if (failed(result)) result = runTask(type);
    return result;
  }

  return runFlow(flows.main, runInput, '');
}
