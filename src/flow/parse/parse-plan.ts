// The first pass of compiling a flow. It checks the keys and values of the flow and of each node, and fills in
// defaults. It goes on after a mistake, so that the user sees all problems at once. `link-plan.ts` is the second
// pass, which connects the nodes.
import { anObject, expecting, DefinitionFields, NODE_NAME } from '../../definition/fields.js';
import type { Expression } from '../../expression/expression.js';
import { isObject, type DataPath, type DefinitionProblem } from '../../expression/problems.js';
import { checkChoice, checkInteger, checkName, checkText } from '../../model/checks.js';
import { parseDuration } from '../../model/duration.js';
import { invalid } from '../../model/errors.js';
import { NODE_RULES } from '../../model/flow-data.js';
import { parseRetry, type RetryOptions } from '../../model/retry.js';
import * as limits from '../limits.js';
import type { Plan, PlanNode, NodeWork } from './plan.js';
import { wakeTime } from './sleep.js';

/** The keys of an inline flow. `schema/flow.schema.json` must list the same keys as this list and those below. */
export const INLINE_KEYS = ['name', 'description', 'start', 'maxSteps', 'state', 'nodes', 'output'];
/** The keys at the top of a definition. */
export const FLOW_KEYS = [...INLINE_KEYS, 'input', '$schema'];
const WORK_KEYS = ['task', 'flow', 'sleep', 'wait', 'fail'];
const EACH_KEYS = ['concurrency', 'continueOnError'];
/** The keys that a node with `fail` has no use for, because it takes nothing and never succeeds. */
const NOT_FOR_FAIL_KEYS = ['input', 'each', 'retry', 'timeout', 'fallback', 'set', 'action'];
const DAG_KEYS = ['needs', 'rule'];
const ROUTE_KEYS = ['action', 'next'];
const COMMON_KEYS = [
  'description',
  'input',
  'when',
  'each',
  ...EACH_KEYS,
  'retry',
  'timeout',
  'fallback',
  'set',
];
export const NODE_KEYS = [...WORK_KEYS, ...COMMON_KEYS, ...DAG_KEYS, ...ROUTE_KEYS];
const JSON_TYPES = ['object', 'array', 'string', 'number', 'integer', 'boolean', 'null'];
const SCHEMA_KEYWORD =
  /^(\$\w+|type|properties|required|items|enum|const|(any|one|all)Of|not|if|description|default)$/;

const aCondition = expecting('true, false or an expression in "${…}"', (value) => typeof value === 'boolean');
const aBoolean = expecting('true or false', (value) => typeof value === 'boolean');
const aMessage = expecting('a message', (value) => typeof value === 'string' && value !== '');
const aWakeTime = (value: unknown, path: string): number => wakeTime(value, path, 0);
const aList = expecting('a list or an expression in "${…}"', Array.isArray);

/**
 * Checks a flow's `input`, which must be a JSON Schema. An object with no common schema keyword is refused, because
 * JSON Schema ignores unknown keys, and so `{ dir: string }` would accept every input.
 */
function aSchema(value: unknown, path: string): Record<string, unknown> {
  const schema = anObject(value, path);
  const keys = Object.keys(schema);
  if (keys.length > 0 && !keys.some((key) => SCHEMA_KEYWORD.test(key))) {
    throw invalid(path, 'must be a JSON Schema, such as { type: object, properties: { … } }.');
  }
  for (const type of [schema.type ?? []].flat()) checkChoice(type, JSON_TYPES, `${path}.type`);
  return schema;
}

/** Reads one name, or a list of names. */
function readNames(value: unknown, path: string): string[] {
  return (Array.isArray(value) ? value : [value]).map((name) => checkName(name, path));
}

/** Reads a node's `next`. A single target is short for `{ default: target }`. */
function readEdges(value: unknown, path: string): Map<string, string | null> {
  const pairs = isObject(value) ? Object.entries(value) : [['default', value] as const];
  return new Map(pairs.map(([action, target]) => [action, target === null ? null : checkName(target, path)]));
}

/**
 * Reads a definition into a plan whose nodes are not yet linked, and adds its mistakes to `problems`. Pass `unparsed`
 * only for a definition that has passed its checks. Its expressions are then collected in that list, and their
 * JSONata is not parsed until it is needed.
 */
export function parsePlan(data: unknown, problems: DefinitionProblem[], unparsed?: Expression[]): Plan {
  let nodeCount = 0;

  function readFlow(given: unknown, path: DataPath, depth: number): Plan {
    const fields = new DefinitionFields(
      given,
      depth === 0 ? FLOW_KEYS : INLINE_KEYS,
      path,
      problems,
      unparsed,
    );
    if (depth === 0) fields.require('name');
    fields.require('nodes');
    fields.read('description', checkText);
    const isRoute = fields.has('start');
    if (fields.has('maxSteps') && !isRoute)
      fields.refuse('maxSteps', 'is for routes, and this flow has no start.');
    const entries = fields.read('nodes', (value, at) => {
      const found = Object.entries(anObject(value, at));
      if (found.length === 0) throw invalid(at, 'must hold at least one node.');
      nodeCount += found.length;
      if (nodeCount > limits.MAX_NODES) throw invalid(at, `is past the limit of ${limits.MAX_NODES} nodes.`);
      return found;
    });
    const nodes = new Map<string, PlanNode>();
    for (const [name, node] of entries ?? []) {
      const at = [...path, 'nodes', name];
      if (!NODE_NAME.test(name)) {
        problems.push({
          path: at,
          atKey: true,
          message: 'must be named with up to 64 letters, digits, _ and -.',
        });
      }
      nodes.set(
        name,
        readNode(new DefinitionFields(node, NODE_KEYS, at, problems, unparsed), nodes.size, isRoute, depth),
      );
    }
    return {
      name: fields.read('name', checkName) ?? '',
      inputSchema: fields.read('input', aSchema),
      start: fields.read('start', checkName),
      maxSteps:
        fields.read('maxSteps', (n, at) => checkInteger(n, at, 1, limits.LARGEST_MAX_STEPS)) ??
        limits.DEFAULT_MAX_STEPS,
      state: fields.read('state', anObject) && fields.template('state'),
      output: fields.template('output'),
      path,
      nodes,
      order: [],
    };
  }

  function readNode(fields: DefinitionFields, rank: number, isRoute: boolean, depth: number): PlanNode {
    for (const key of (isRoute ? DAG_KEYS : ROUTE_KEYS).filter((each) => fields.has(each))) {
      const problem = isRoute
        ? 'is for DAGs, and this flow has a start'
        : 'is for routes, and this flow has no start';
      fields.refuse(key, `${problem}. To mix the two, nest one flow in the other.`);
    }
    for (const key of EACH_KEYS)
      if (fields.has(key) && !fields.has('each')) fields.refuse(key, 'goes with each.');
    fields.read('description', checkText);
    return {
      name: String(fields.path.at(-1)),
      path: fields.path,
      rank,
      work: readWork(fields, depth),
      input: fields.template('input'),
      when: fields.template('when', aCondition),
      each: fields.template('each', aList),
      concurrency:
        fields.read('concurrency', (n, at) => checkInteger(n, at, 1, limits.MAX_ITEM_CONCURRENCY)) ??
        limits.DEFAULT_ITEM_CONCURRENCY,
      continueOnError: fields.read('continueOnError', aBoolean) === true,
      retry: fields.read('retry', (retry, at) => parseRetry(retry as RetryOptions, at)),
      timeoutMs: fields.read('timeout', (timeout, at) => parseDuration(timeout, at, 1)),
      fallback: fields.read('fallback', readNames) ?? [],
      set: fields.read('set', anObject) && fields.template('set'),
      action: fields.template('action', checkName),
      rule: fields.read('rule', (rule, at) => checkChoice(rule, NODE_RULES, at)) ?? 'all_succeeded',
      needs: fields.read('needs', readNames) ?? [],
      dependents: [],
      isCleanUp: false,
      next: fields.read('next', readEdges),
    };
  }

  function readWork(fields: DefinitionFields, depth: number): NodeWork {
    const [key, second] = WORK_KEYS.filter((each) => fields.has(each));
    if (second) fields.refuse(second, `cannot be combined with ${key}: a node does one thing.`);
    if (key === 'sleep' && fields.has('timeout')) fields.refuse('timeout', 'has no meaning for a sleep.');
    if (key === 'task') return { kind: 'task', type: fields.read('task', checkName) ?? '' };
    for (const unused of key === 'fail' ? NOT_FOR_FAIL_KEYS : [])
      if (fields.has(unused)) fields.refuse(unused, 'has no meaning for a node with fail.');
    if (key === 'sleep' || key === 'wait' || key === 'fail') {
      const argument = fields.template(key, { sleep: aWakeTime, wait: checkName, fail: aMessage }[key]);
      return argument ? { kind: key, argument } : { kind: 'none' };
    }
    const flow = fields.read('flow', (value, at): NodeWork => {
      if (!isObject(value)) return { kind: 'flow', name: checkName(value, at) };
      if (depth === limits.MAX_INLINE_DEPTH) throw invalid(at, `nests more than ${depth} inline flows deep.`);
      return { kind: 'inline', plan: readFlow(value, [...fields.path, 'flow'], depth + 1) };
    });
    return flow ?? { kind: 'none' };
  }

  return readFlow(data, [], 0);
}
