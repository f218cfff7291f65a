// Generates random flows for `machine.test.ts`, and defines how their tasks behave. A task's result depends only on
// its type, its input and its number of attempts, so that the interpreter and the simulation get the same results.
import { createHash } from 'node:crypto';
import fc from 'fast-check';
import { range } from '../support/tasks.js';

export interface NodeData {
  task?: string;
  flow?: string | FlowData;
  sleep?: string;
  wait?: string;
  fail?: string;
  input?: string;
  when?: boolean | string;
  each?: string | unknown[];
  concurrency?: number;
  continueOnError?: boolean;
  retry?: number;
  timeout?: string;
  fallback?: string[];
  set?: Record<string, string>;
  needs?: string[];
  rule?: string;
  action?: string;
  next?: Record<string, string | null>;
}

export interface FlowData {
  start?: string;
  state?: Record<string, unknown>;
  nodes: Record<string, NodeData>;
  output?: Record<string, string>;
}

/** Definitions by name. The flow that is run is `main`, and the others are its sub-flows. */
export type Flows = Record<string, FlowData>;

export const SIGNAL = { name: 'go', value: 'went' };
/**
 * A timeout for sub-flows that also get a retry. The simulation lets it pass only while a try is left, and that try
 * continues the sub-flow, so the run's result does not change.
 */
export const HARMLESS_TIMEOUT = { text: '1h', ms: 3_600_000, tries: 2 };

/** Every generated expression that is not a plain path, each with a function that the interpreter uses for it. */
export const FORMULAS: Record<string, (rounds: number) => unknown> = {
  'state.rounds + 1': (rounds) => rounds + 1,
  'state.rounds = 1': (rounds) => rounds === 1,
  "state.rounds < 2 ? 'again' : 'done'": (rounds) => (rounds < 2 ? 'again' : 'done'),
};

export type SimulatedTaskResult = { output: unknown; action?: string } | { code: 'TASK_FAILED' | 'TIMEOUT' };

export const taskError = <Code>(code: Code) => ({ code, name: 'Error', message: 'It is broken.' });

/** Returns a task's result, after any retries by the queue. With `fixed`, no task fails. */
export function performTask(
  type: string,
  input: unknown,
  attempts: number,
  fixed = false,
): SimulatedTaskResult {
  const digest = createHash('sha1')
    .update(`${type} ${JSON.stringify(input)}`)
    .digest();
  const word = digest.toString('hex', 0, 4);
  const fails = { bad: true, slow: true, moody: digest[0] % 3 === 0, flaky: attempts < 2 }[type];
  if (fails && !fixed) return { code: type === 'slow' ? 'TIMEOUT' : 'TASK_FAILED' };
  if (type === 'list') return { output: range(digest[0] % 4).map((n) => word + n) };
  if (type === 'large') return { output: word.repeat(150) };
  if (type === 'blank') return { output: undefined };
  return { output: word, action: digest[1] % 2 ? 'jump' : undefined };
}

/** Marks the inputs of work that may come after a failure, which a retry therefore may repeat. */
export const MAY_REPEAT = '!';

const RULES = ['all_succeeded', 'all_done', 'any_succeeded', 'any_failed', 'none_failed', 'always'];
const MAX_DEPTH = 2;
const TYPES = ['ok', 'ok', 'ok', 'ok', 'list', 'list', 'large', 'moody', 'moody', 'flaky', 'bad', 'slow'];

/** What surrounds a flow that is being generated. */
interface FlowSurroundings {
  depth: number;
  seesState: boolean;
  inRoute: boolean;
}

class FlowGenerator {
  readonly flows: Flows = {};

  constructor(
    readonly draw: fc.GeneratorValue,
    readonly labelled: boolean,
    readonly forgives: boolean,
  ) {
    this.flows.main = this.flow({ depth: 0, seesState: false, inRoute: false });
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.draw(fc.nat, choices.length - 1)];
  }

  oneIn(count: number) {
    return this.draw(fc.nat, count - 1) === count - 1;
  }

  flow(surroundings: FlowSurroundings): FlowData {
    const names = range(this.pick(surroundings.depth === 0 ? [2, 3, 4, 5] : [1, 2, 3])).map((n) => `n${n}`);
    return this.oneIn(3) ? this.route(names, surroundings) : this.dag(names, surroundings);
  }

  dag(names: string[], surroundings: FlowSurroundings): FlowData {
    const mayRepeat = new Set<string>();
    const nodes = names.map((name, place): [string, NodeData] => {
      const needs = names.slice(0, place).filter(() => this.oneIn(2));
      const node = this.node(name, needs, { ...surroundings, inRoute: false }, this.labelled);
      // A labelled input refers to every need, which implies the needs, so `needs` may be left out.
      if (node.input === undefined || this.oneIn(2)) node.needs = needs;
      const rules = RULES.filter((rule) => rule !== 'always' || this.forgives || surroundings.depth === 0);
      if (needs.length > 0) node.rule = this.pick(rules);
      else if (rules.includes('always') && this.oneIn(8)) node.rule = 'always';
      if ((node.rule ?? 'all_succeeded') !== 'all_succeeded' || needs.some((need) => mayRepeat.has(need))) {
        mayRepeat.add(name);
        node.input &&= node.input + MAY_REPEAT;
      }
      return [name, node];
    });
    const flow = { nodes: Object.fromEntries(this.oneIn(3) ? nodes.toReversed() : nodes) };
    if (!this.labelled && this.oneIn(2)) return flow;
    return { ...flow, output: { last: `\${nodes.${names.at(-1)}}` } };
  }

  /** Generates a route. Only its last node leads back, so a node's name and the round identify each visit. */
  route(names: string[], surroundings: FlowSurroundings): FlowData {
    const catches = this.forgives && this.oneIn(2);
    // After an error edge, a node's default input is the error, whose wording the interpreter does not know.
    const labelled = this.labelled || catches;
    const nodes: FlowData['nodes'] = {};
    for (const [place, name] of names.entries()) {
      const later = [...names.slice(place + 1), 'turn'];
      const node = this.node(
        name,
        [this.pick(names)],
        { ...surroundings, seesState: true, inRoute: true },
        labelled,
      );
      node.next = { default: later[0] };
      if (this.oneIn(2)) node.next.jump = this.pick([...later, null]);
      // A route that ends on `error` or `timeout` gives that action to the outer route, which may have no edge for
      // it. A retry would then run the outer node again, which would count as repeated work.
      const handlers = this.labelled && surroundings.inRoute ? later : [...later, null];
      for (const action of ['error', 'timeout'])
        if (catches && !this.oneIn(4)) node.next[action] = this.pick(handlers);
      if (!node.fail && this.oneIn(3)) node.set = { kept: '${output}' };
      nodes[name] = node;
    }
    nodes.turn = {
      set: { rounds: '${state.rounds + 1}' },
      action: "${state.rounds < 2 ? 'again' : 'done'}",
      next: { again: names[0], done: null },
    };
    const flow = { start: names[0], state: { rounds: this.pick([1, 0]), kept: null }, nodes };
    if (!labelled && this.oneIn(2)) return flow;
    return { ...flow, output: { kept: '${state.kept}', last: `\${nodes.${names.at(-1)}}` } };
  }

  node(name: string, sources: string[], surroundings: FlowSurroundings, labelled: boolean): NodeData {
    const node = this.work(surroundings);
    const outputs = sources.map((source) => `\${nodes.${source}}`);
    if (this.oneIn(5))
      node.when = this.pick([
        false,
        true,
        ...outputs,
        ...(surroundings.seesState ? ['${state.rounds = 1}'] : []),
      ]);
    if (node.fail) return node;
    if (this.oneIn(4)) {
      node.each = this.pick([['x', 'y'], ['x', 'y', 'z'], [], ...outputs.slice(0, 1)]);
      node.concurrency = this.pick([1, 2, 10]);
      if (node.task && this.forgives && this.oneIn(2)) node.continueOnError = true;
    }
    if (this.forgives && this.oneIn(5))
      node.fallback = this.pick([['ok'], ['bad', 'ok'], ['moody'], ['flaky', 'slow']]);
    if (labelled || this.oneIn(2)) {
      const item = node.each ? '[${index} ${item}]' : '';
      node.input = `\${input}/${name}${item}${surroundings.seesState ? '#${state.rounds}' : ''}(${outputs.join()})`;
    }
    return node;
  }

  work({ depth, seesState, inRoute }: FlowSurroundings): NodeData {
    const nested = depth < MAX_DEPTH ? ['inline', 'inline', 'named'] : [];
    const kind = this.pick(['task', 'task', 'task', 'task', 'task', 'none', 'sleep', 'wait', ...nested]);
    if (kind === 'none') return this.oneIn(2) ? { fail: 'It gave up on ${run.id}.' } : {};
    if (kind === 'sleep') return { sleep: '1s' };
    if (kind === 'wait') return this.oneIn(3) ? { wait: 'never', timeout: '1m' } : { wait: SIGNAL.name };
    if (kind === 'task')
      return { task: this.pick(this.labelled ? TYPES : [...TYPES, 'blank']), retry: this.pick([1, 2]) };
    const inner = this.flow({ depth: depth + 1, seesState: seesState && kind === 'inline', inRoute });
    const name = `sub${Object.keys(this.flows).length}`;
    if (kind === 'named') this.flows[name] = inner;
    const flow = kind === 'named' ? name : inner;
    // Only labelled flows get retries. After an action without an edge, an unlabelled node's second try would see the
    // output of its first.
    if (!this.labelled || !this.oneIn(3)) return { flow };
    return { flow, retry: HARMLESS_TIMEOUT.tries, timeout: HARMLESS_TIMEOUT.text };
  }
}

/**
 * Returns a generator of flows. In *labelled* flows, each node's input spells out the node's position and the values
 * that it was made from. No two tasks then have the same input, so a repeated input is repeated work.
 * Without `forgives`, no failure is hidden by a fallback, an edge, `continueOnError` or a sub-flow's clean-up.
 */
export function randomFlows({ labelled = true, forgives = true }): fc.Arbitrary<Flows> {
  return fc.noBias(fc.gen()).map((draw) => new FlowGenerator(draw, labelled, forgives).flows);
}
