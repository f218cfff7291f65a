// Parses and evaluates one expression, which is the text inside a `${…}` in the definition of a flow or a stream
// network. `template.ts` finds the expressions and puts their values together.
//
// An expression is either a *plain path*, such as `input.rows[0]`, which is followed directly, or JSONata. JSONata is
// evaluated on the event loop for as long as it is cheap (`evaluation/metered-expression.ts`). Otherwise it goes to
// the sandbox, which is a child process with limits on time and memory (`sandbox/`).
import { LRUCache } from 'lru-cache';
import { decodeJson, joinPath, type JsonText } from '../model/json.js';
import { didYouMean } from '../util/suggest.js';
import type { Evaluator } from './evaluation/evaluator.js';
import { evaluateGuarded } from './evaluation/guarded-expression.js';
import { resultJson } from './evaluation/jsonata.js';
import { MeteredExpression } from './evaluation/metered-expression.js';
import { MAX_EXPRESSION_LENGTH, MAX_EXPRESSION_SIZE } from './limits.js';
import { isObject, NodeError, reasonOf } from './problems.js';

/** Limits for a "Did you mean" hint. It compares a key with the data's keys, which may be many and long. */
const MAX_HINT_KEYS = 1000;
const MAX_HINT_LENGTH = 100;

/** The names that an expression in a flow can start from. */
export const ROOTS = ['input', 'state', 'nodes', 'item', 'index', 'output', 'error', 'run'] as const;
export type RootName = (typeof ROOTS)[number];

/**
 * Data that an expression reads. Knowing this lets the caller load only that data, and lets a flow work out which
 * nodes must run first.
 */
export interface DataReference {
  /** The first name of the path, such as `nodes` in `nodes.fetch.rows`. */
  readonly root: string;
  /** The second name of the path, such as `fetch`. If it is absent, the expression may read all of the root. */
  readonly key?: string;
  /**
   * Set if it is uncertain that the expression reads this root. Inside a filter or a later step of a path, for
   * example, the name may be a field of the current item.
   */
  readonly nested?: boolean;
}

/** The value of each root, by its name. */
type ExpressionData = Readonly<Record<string, unknown>>;

export type Expression = PlainPath | JsonataExpression;

const NAME = String.raw`[\p{L}_$][\p{L}\p{N}_$]*`;
/** One step of a plain path: `.name`, `[0]` or `["any text"]`. */
const STEP = String.raw`\.(${NAME})|\[(\d+)\]|\[("(?:[^"\\]|\\.)*")\]`;
const STEPS = new RegExp(STEP, 'gu');
/**
 * A whole plain path, which may end in `?`. A node's name has a pattern of its own, because it may hold dashes and
 * start with a digit, which JSONata would read as arithmetic.
 */
const PLAIN_PATH = new RegExp(
  String.raw`^(?:nodes\.(?<node>[\p{L}\p{N}_-]+)|(?<root>${ROOTS.join('|')}))(?<rest>(?:${STEP})*)(?<optional>\?)?$`,
  'u',
);

/** Roughly how many objects JSONata's parser has. Each parsed expression keeps its own parser alive. */
const PARSER_SIZE = 200;
/**
 * Parsed JSONata by its source. A parsed expression takes so much memory that a definition keeps only the source, and
 * this cache holds the expressions in use. Its sizes are counted in objects.
 */
const parsedExpressions = new LRUCache({
  maxSize: 4 * MAX_EXPRESSION_SIZE,
  sizeCalculation: ({ size }: MeteredExpression) => PARSER_SIZE + size,
  memoMethod: (source: string) => new MeteredExpression(source),
});

/** An expression such as `input.rows[0]`, which is evaluated without JSONata. */
export class PlainPath {
  readonly source: string;
  /** The path's root, followed by its keys and indexes. */
  readonly steps: readonly (string | number)[];
  readonly references: readonly DataReference[];
  /** Whether the path ends in `?`, so that a missing key gives no value and no error. */
  readonly #isOptional: boolean;

  /** The second argument holds the named groups of a match of `PLAIN_PATH`. */
  constructor(source: string, { node, root = 'nodes', rest, optional }: Partial<Record<string, string>>) {
    const steps: (string | number)[] = node === undefined ? [root] : [root, node];
    // An interrupted check of a definition may have left the shared pattern's position in the middle of a text.
    STEPS.lastIndex = 0;
    for (let step = STEPS.exec(rest!); step; step = STEPS.exec(rest!)) {
      const [, name, index, quoted] = step;
      steps.push(name ?? (quoted === undefined ? Number(index) : (JSON.parse(quoted) as string)));
    }
    this.source = source;
    this.steps = steps;
    this.references = [{ root, key: typeof steps[1] === 'string' ? steps[1] : undefined }];
    this.#isOptional = optional !== undefined;
  }

  evaluate(data: ExpressionData): unknown {
    return followPath(data, this.steps, this.#isOptional);
  }
}

/** Any expression that is not a plain path. */
class JsonataExpression {
  readonly source: string;
  /** Only a plain path has `steps`, so callers tell the two kinds apart by this field. */
  declare readonly steps?: undefined;
  #references: readonly DataReference[] | undefined;

  constructor(source: string, isChecked: boolean) {
    this.source = source;
    if (!isChecked) this.#references = referencesOf(checkJsonata(source));
  }

  get references(): readonly DataReference[] {
    const { source } = this;
    return (this.#references ??= referencesOf(
      parsedExpressions.get(source) ?? new MeteredExpression(source),
    ));
  }

  /**
   * Returns the expression's value, or throws a `NodeError`. `maxLength` is the most characters that a value from the
   * sandbox may have as JSON.
   */
  async evaluate(data: ExpressionData, evaluator: Evaluator, maxLength: number): Promise<unknown> {
    const { source } = this;
    const json = await evaluator.onEventLoop(() => evaluateIfCheap(source, data));
    if (json !== undefined) return decodeJson(json);
    const answer = await evaluator.inSandbox(() => {
      // With the operators `@` and `%`, a path can reach keys that it does not name, so all the data is sent.
      const dataJson = jsonOf(/[@%]/.test(source) ? data : referencedData(data, this.references));
      return { kind: 'expression', perform: evaluateGuarded, args: { source, dataJson, maxLength } };
    });
    if ('failure' in answer) throw new NodeError(`failed: ${answer.failure}`);
    return decodeJson(answer.json);
  }
}

/**
 * Parses the text between `${` and `}`, or throws an `Error` that says why it does not parse. If `isChecked` says
 * that the text has passed this check before, JSONata is not parsed until it is needed.
 */
export function parseExpression(text: string, isChecked = false): Expression {
  const source = text.trim();
  if (source.length > MAX_EXPRESSION_LENGTH)
    throw new Error(`it is over ${MAX_EXPRESSION_LENGTH} characters long`);
  const plain = PLAIN_PATH.exec(source)?.groups;
  return plain ? new PlainPath(source, plain) : new JsonataExpression(source, isChecked);
}

/**
 * Returns false if the text alone shows that an expression does not name `nodes`, which saves parsing it. A text with
 * a backslash may name it, because a name can be spelt with escapes.
 */
export function mayReferToNodes({ source }: Expression): boolean {
  return /nodes|\\/.test(source);
}

/** Returns the value at a plain path. A missing key throws a `NodeError`, unless the path is `optional`. */
function followPath(data: ExpressionData, steps: readonly (string | number)[], optional: boolean): unknown {
  let value = data[steps[0]!];
  for (let depth = 1; depth < steps.length; depth++) {
    const key = steps[depth]!;
    if (value !== undefined && value !== null && Object.hasOwn(Object(value) as object, key)) {
      value = (value as Record<string | number, unknown>)[key];
    } else if (optional) {
      return undefined;
    } else {
      const reached = joinPath(steps[0] as string, steps.slice(1, depth));
      const hint = isObject(value) ? hintFor(String(key), value) : '';
      const lack = value === undefined || value === null ? 'has no value' : `has no ${JSON.stringify(key)}`;
      throw new NodeError(`leads nowhere: ${reached} ${lack}.${hint}`);
    }
  }
  return value;
}

function hintFor(key: string, object: object): string {
  const isShort = (name: string): boolean => name.length <= MAX_HINT_LENGTH;
  return isShort(key) ? didYouMean(key, Object.keys(object).slice(0, MAX_HINT_KEYS).filter(isShort)) : '';
}

/**
 * Parses JSONata for the checks of a definition. It does not use the cache, because those checks may be interrupted
 * at any point, which could leave the cache inconsistent.
 */
function checkJsonata(source: string): MeteredExpression {
  if (source === '') throw new Error('it is empty');
  const metered = new MeteredExpression(source);
  if (metered.size > MAX_EXPRESSION_SIZE)
    throw new Error('it has too many ?? or ?: on the left of each other');
  return metered;
}

function referencesOf({ syntax }: MeteredExpression): DataReference[] {
  const references: DataReference[] = [];
  collectReferences(syntax, false, references);
  return references;
}

/** Evaluates JSONata on the event loop. It returns the value as JSON, or undefined if that proves too costly. */
async function evaluateIfCheap(source: string, data: ExpressionData): Promise<JsonText | undefined> {
  try {
    const result = await parsedExpressions.memo(source).evaluate(data);
    return result && resultJson(result.value);
  } catch (error) {
    throw new NodeError(`failed: ${reasonOf(error)}`);
  }
}

/**
 * Returns the data without the keys that no reference names. The data is copied to the sandbox for each evaluation,
 * and a large input would otherwise be copied whole for each item of a list.
 */
function referencedData(data: ExpressionData, references: readonly DataReference[]): ExpressionData {
  const roots = Object.entries(data).flatMap(([root, value]): [string, unknown][] => {
    const keys = references.filter((reference) => reference.root === root).map(({ key }) => key);
    if (keys.length === 0) return [];
    if (!isObject(value) || keys.includes(undefined)) return [[root, value]];
    const present = (keys as string[]).filter((key) => Object.hasOwn(value, key));
    return [[root, Object.fromEntries(present.map((key) => [key, value[key]]))]];
  });
  return Object.fromEntries(roots);
}

/** Encodes data for the sandbox. That can fail, because the items of a stream need not be JSON. */
function jsonOf(data: ExpressionData): JsonText {
  try {
    return JSON.stringify(data);
  } catch (error) {
    throw new NodeError(`failed: its data cannot be turned into JSON: ${reasonOf(error)}`);
  }
}

/** The fields of a node of JSONata's syntax tree that are needed to find references. */
interface ReferenceSyntax {
  type?: string;
  value?: unknown;
  steps?: ReferenceSyntax[];
  stages?: unknown;
  predicate?: unknown;
}

/**
 * Walks a JSONata syntax tree, and adds what it reads to `found`. `nested` says that this part of the tree is
 * evaluated on some inner value, such as each item in a filter, and not on the data as a whole.
 */
function collectReferences(syntax: unknown, nested: boolean, found: DataReference[]): void {
  if (typeof syntax !== 'object' || syntax === null) return;
  const { type, value, steps } = syntax as ReferenceSyntax;
  // `$$` always stands for the whole data, and so does `$` where it is not nested. In the syntax tree a variable's
  // name lacks its leading `$`, so these two have the names "$" and "".
  const isWholeData = (step: ReferenceSyntax): boolean =>
    step.type === 'variable' && (step.value === '$' || (step.value === '' && !nested));
  if (type === 'path') {
    const rooted = isWholeData(steps![0]!);
    const [first, second] = rooted ? steps!.slice(1) : steps!;
    if (first?.type === 'name') {
      const hasKey = second?.type === 'name' && !first.stages && !first.predicate;
      found.push({
        root: String(first.value),
        key: hasKey ? String(second.value) : undefined,
        nested: nested && !rooted,
      });
    } else if (rooted) {
      found.push(...EVERYTHING);
    }
    steps!.forEach((step, index) => {
      if (index === 0 && rooted) collectReferences(step.stages ?? step.predicate, true, found);
      else collectReferences(step, nested || index > 0, found);
    });
  } else if (isWholeData({ type, value }) || (!nested && (type === 'wildcard' || type === 'descendant'))) {
    found.push(...EVERYTHING);
  }
  for (const [key, child] of Object.entries(syntax)) {
    // The steps were walked above. `ancestor` and `slot` are JSONata's bookkeeping for the operator `%`.
    if (key === 'steps' || key === 'ancestor' || key === 'slot') continue;
    const narrows = type === 'transform' || ['stages', 'predicate', 'group', 'terms'].includes(key);
    collectReferences(child, nested || narrows, found);
  }
}

/**
 * The references of an expression that can reach any root, such as `$$` or `*`. They leave out `run`, because such
 * expressions were published before that root existed, and must keep their values.
 */
const EVERYTHING: DataReference[] = ROOTS.filter((root) => root !== 'run').map((root) => ({
  root,
  nested: true,
}));
