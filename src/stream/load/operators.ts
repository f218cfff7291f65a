// The operators that a network's definition can name, and how the value under each name becomes a node. parse.ts looks
// them up in `OPERATORS`. The checks here are given an empty path, because the caller adds the place in the definition.
import { anObject, expecting, type DefinitionFields } from '../../definition/fields.js';
import type { DataPath } from '../../expression/problems.js';
import { isTruthy } from '../../expression/template.js';
import { checkKeys, checkName, checkText, show } from '../../model/checks.js';
import { invalid } from '../../model/errors.js';
import { parsePushSettings, type PushOptions } from '../../model/push-options.js';
import { didYouMean } from '../../util/suggest.js';
import type { NodeDefinition } from '../definition.js';
import { andThen, filter, flatMap, map, passOn, reduce, take } from '../operators/basic.js';
import { route, share, zip } from '../operators/fan.js';
import { join } from '../operators/join.js';
import { batch, dropDuplicates, rateLimit } from '../operators/pacing.js';
import { ticker } from '../operators/sources.js';
import { through } from '../operators/through.js';
import { window } from '../operators/window.js';
import type { ExpressionCompiler } from './expressions.js';

/** What the parsing of every node in one network's definition shares. */
export interface NetworkParseContext {
  readonly expressions: ExpressionCompiler;
  /** The user's nodes that `use` may name. */
  readonly nodes: ReadonlyMap<string, NodeDefinition>;
  readonly queue: Parameters<typeof through>[0] | undefined;
  /** Called with the task type of each `through` node. */
  onTaskUsed(type: string, path: DataPath): void;
}

interface OperatorParseContext extends NetworkParseContext {
  /** All the keys of the node that is being parsed. */
  readonly fields: DefinitionFields;
  /** The path of the operator's key in the definition, such as `nodes.totals.map`. */
  readonly path: DataPath;
}

/** How one operator is written in a definition. */
interface OperatorSyntax {
  /** The keys that the node may have besides the operator's own, `from`, `buffer` and `description`. */
  readonly keys?: readonly string[];
  /** Makes the node from the value under the operator's key. A `MillraceError` that it throws becomes a problem. */
  make(value: unknown, context: OperatorParseContext): NodeDefinition;
}

/** The keys of a node that can work on several items at once. */
export const PARALLEL_KEYS = ['concurrency', 'ordered', 'key'];
const aList = expecting('a list of two or more streams', (value) => Array.isArray(value) && value.length > 1);
const justTrue = expecting('true', (value) => value === true);
const aCondition = expecting(
  'an expression in "${…}"',
  (value) => typeof value === 'string' && value.includes('${'),
);

/**
 * Returns the operator's options with functions in place of the expressions under `by` and `time`. With `inPairs`, as
 * for `join`, each becomes two functions, one for each side. The operator checks the options itself, so the return type
 * is `never` to fit any of them.
 */
function withFunctions(value: unknown, { expressions, path }: OperatorParseContext, inPairs = false): never {
  const options = { ...anObject(value, 'options') };
  for (const key of ['by', 'time'].filter((each) => each in options)) {
    const given = options[key];
    if (!inPairs) options[key] = expressions.compilePlain(given, [...path, key]);
    else if (!Array.isArray(given))
      options[key] = Array(2).fill(expressions.compilePlain(given, [...path, key]));
    else if (given.length === 2)
      options[key] = given.map((each, side) => expressions.compilePlain(each, [...path, key, side]));
    else throw invalid(`options.${key}`, 'must be one expression, or a list of one for each side.');
  }
  return options as never;
}

/** Checks that the value is an object with exactly these keys. */
function requireKeys(value: unknown, keys: readonly string[]): Record<string, unknown> {
  checkKeys(value, keys, 'options');
  for (const key of keys) if (!(key in (value as object))) throw invalid(`options.${key}`, 'is missing.');
  return value as Record<string, unknown>;
}

export const OPERATORS: Readonly<Record<string, OperatorSyntax>> = {
  map: { keys: PARALLEL_KEYS, make: (value, { expressions, path }) => map(expressions.compile(value, path)) },
  filter: {
    keys: PARALLEL_KEYS,
    make(value, { expressions, path }) {
      const test = expressions.compile(aCondition(value, ''), path);
      return filter((item) => andThen(test(item), isTruthy));
    },
  },
  flatMap: {
    keys: PARALLEL_KEYS,
    make(value, { expressions, path }) {
      const evaluate = expressions.compile(value, path);
      // JSONata returns a list of one item as that item, and an empty list as undefined.
      const asList = (found: unknown): unknown[] => {
        if (found === undefined) return [];
        return Array.isArray(found) ? found : [found];
      };
      return flatMap((item) => andThen(evaluate(item), asList) as unknown[]);
    },
  },
  take: { make: (count) => take(count as number) },
  reduce: {
    make(value, { expressions, path }) {
      const { initial, next } = requireKeys(value, ['initial', 'next']);
      const evaluate = expressions.compile(next, [...path, 'next'], ['item', 'state']);
      return reduce((state, item) => evaluate(item, state), initial);
    },
  },
  batch: { make: (options) => batch(options as never) },
  rateLimit: { make: (options) => rateLimit(options as never) },
  dropDuplicates: { make: (value, context) => dropDuplicates(withFunctions(value, context)) },
  window: { make: (value, context) => window(withFunctions(value, context)) },
  join: { make: (value, context) => join(withFunctions(value, context, true)) },
  merge: {
    make(streams) {
      aList(streams, '');
      return passOn('merge');
    },
  },
  zip: { make: (streams) => zip((aList(streams, '') as unknown[]).length) },
  share: {
    make(value) {
      justTrue(value, '');
      return share;
    },
  },
  route: {
    keys: PARALLEL_KEYS,
    make(value, { expressions, path }) {
      const { routes, by } = requireKeys(value, ['routes', 'by']);
      return route(routes as string[], expressions.compile(by, [...path, 'by']) as () => string);
    },
  },
  ticker: { make: (every) => ticker(every as string) },
  through: {
    keys: [...PARALLEL_KEYS, 'push'],
    make(value, { fields, expressions, queue, path, onTaskUsed }) {
      onTaskUsed(checkName(value, ''), path);
      if (!queue) throw invalid('', 'needs a queue. Give loadNetwork one in its options.');
      const push = fields.read('push', (given) => {
        // Only the options without expressions can be checked here. The others are checked at each push.
        const fixed = Object.entries(anObject(given, '')).map(([key, each]) => [
          key,
          JSON.stringify(each).includes('${') ? undefined : each,
        ]);
        const options = Object.fromEntries(fixed) as PushOptions;
        if (options.id !== undefined)
          throw invalid('options.id', 'must differ for each item, as in "order-${item.id}".');
        parsePushSettings(options);
        return expressions.compile(given, [...fields.path, 'push']);
      });
      return through(queue, value as string, push as (() => PushOptions) | undefined);
    },
  },
  use: {
    keys: [...PARALLEL_KEYS, 'params'],
    make(name, { nodes }) {
      const found = nodes.get(checkText(name, ''));
      if (found) return found;
      const known = nodes.size > 0 ? ` There are: ${Array.from(nodes.keys()).join(', ')}.` : '';
      throw invalid(
        '',
        `names ${show(name)}, which is no registered node.${didYouMean(name as string, nodes.keys()) || known}`,
      );
    },
  },
};
