// Works out from a JSONata syntax tree how the cost of each step of an expression grows with its data.
// `metered-expression.ts` uses that to count the cost while it evaluates the expression on the event loop. A
// construct or function that is not listed here has no known bound, so its expression goes to the sandbox.

/** A node of JSONata's syntax tree, with the fields that are read here. Each node is one *step* of an evaluation. */
export interface JsonataSyntax {
  readonly type?: string;
  readonly value?: unknown;
  readonly steps?: JsonataSyntax[];
  readonly procedure?: JsonataSyntax;
  readonly arguments?: JsonataSyntax[];
  readonly signature?: unknown;
  readonly lhs?: JsonataSyntax;
  readonly rhs?: JsonataSyntax;
}

/**
 * How the work that is done with a value grows with the value's size.
 * - `none`: the value is only passed on or counted, so its size does not matter.
 * - `step`: the value is passed along a path, which may copy a list's items but does not look into them.
 * - `bound`: the value is an end of a range, so a list of that many items may be built.
 * - `lists`: a key is looked up in the value, which searches a list but costs nothing in an object.
 * - `unlessObject`: the value may stand in for a missing argument. A string or list is then read in full, and an
 *   object is refused.
 * - `linear`, `square`: the work grows with the value's length as JSON, or with the square of that length.
 */
export type CostGrowth = 'none' | 'step' | 'bound' | 'lists' | 'unlessObject' | 'linear' | 'square';

export interface ExpressionCost {
  /** For each step, the growth of the work that is done with its value. The default is `linear`. */
  readonly results: Map<JsonataSyntax, CostGrowth>;
  /** For each step, the growth of its work on its context, the value that it is applied to. The default is `none`. */
  readonly contexts: Map<JsonataSyntax, CostGrowth>;
}

const words = (text: string): Set<string> => new Set(text.split(/\s+/));

/** The kinds of step whose cost can be counted. Wildcards and transforms are among those left out. */
const STEP_TYPES =
  words(`path binary unary name string number value parent condition template block bind regex
  function variable lambda apply filter index sort`);
const LINEAR_FUNCTIONS =
  words(`sum count max min average string substring lowercase uppercase length trim number
  floor ceil round abs sqrt power random millis boolean not map zip filter single reduce sift keys lookup append
  exists merge reverse each error assert type shuffle formatBase base64encode base64decode encodeUrlComponent
  encodeUrl decodeUrlComponent decodeUrl`);
const SQUARE_FUNCTIONS = words('sort distinct spread');
/**
 * The functions whose work is the product of their arguments' lengths, each with the number of arguments that it
 * needs. With fewer arguments, JSONata uses the context as the first.
 */
const PRODUCT_FUNCTIONS = new Map(
  Object.entries({
    join: 1,
    contains: 2,
    split: 2,
    match: 2,
    substringBefore: 2,
    substringAfter: 2,
    replace: 3,
  }),
);
/**
 * The time functions, each with the most arguments for which its cost is known. A further argument is a format (a
 * "picture"), which can ask for output of any width.
 */
const TIME_FUNCTIONS = new Map(Object.entries({ now: 0, fromMillis: 1, toMillis: 1 }));
/** The functions that never use the context in place of a missing argument. */
const WITHOUT_CONTEXT = words('now millis random count exists');
/** A literal argument up to this length counts as a constant factor in a function's cost. */
const MAX_SHORT_TEXT = 32;
/** The largest literal width for which `$pad` counts as linear. */
const MAX_SHORT_WIDTH = 1000;

/** Returns how the cost of each step grows, or undefined if some step's cost cannot be known beforehand. */
export function costOf(root: JsonataSyntax): ExpressionCost | undefined {
  const cost: ExpressionCost = { results: new Map(), contexts: new Map() };
  /** For each call that stands after `~>`, the `~>` step, whose left side becomes the call's first argument. */
  const pipes = new Map<JsonataSyntax, JsonataSyntax>();
  const pending: object[] = [root];
  for (let next = pending.pop(); next; next = pending.pop()) {
    const syntax = next as JsonataSyntax;
    const { type } = syntax;
    if ((type !== undefined && !STEP_TYPES.has(type)) || syntax.signature) return undefined;
    if (type === 'name') cost.contexts.set(syntax, 'lists');
    if (type === 'apply') pipes.set(syntax.rhs!, syntax);
    if (type === 'function' && !noteCall(cost, syntax, pipes.get(syntax))) return undefined;
    for (const step of syntax.steps ?? [])
      if (step.type === 'name' || step.type === 'variable') cost.results.set(step, 'step');
    if (type === 'binary' && syntax.value === '..')
      cost.results.set(syntax.lhs!, 'bound').set(syntax.rhs!, 'bound');
    for (const child of Object.values(syntax) as unknown[])
      if (typeof child === 'object' && child !== null) pending.push(child);
  }
  return cost;
}

/** Records the growth for a function call's arguments and context. It returns false if the cost is unknown. */
function noteCall(
  { results, contexts }: ExpressionCost,
  call: JsonataSyntax,
  pipe: JsonataSyntax | undefined,
): boolean {
  const operands = pipe ? [pipe.lhs!, ...call.arguments!] : call.arguments!;
  const name = call.procedure!.type === 'variable' ? String(call.procedure!.value) : '';
  const growth = growthOf(name, operands);
  if (!growth) return false;
  results.set(call.procedure!, 'none');
  if (!WITHOUT_CONTEXT.has(name))
    contexts.set(pipe ?? call, growth === 'linear' && operands.length > 0 ? 'unlessObject' : growth);
  for (const operand of operands) {
    // A function as an argument is free only if it is written in place, where its own steps are counted. Any other
    // function has an infinite length, so a built-in one cannot be passed in and called under another name.
    const isFunction = operand.type === 'lambda' || operand.type === 'regex';
    results.set(operand, isFunction || name === 'count' || name === 'exists' ? 'none' : growth);
  }
  if (name === 'lookup' && operands.length === 2) results.set(operands[0]!, 'lists');
  return true;
}

/** Returns how a built-in function's work grows with its arguments, or undefined if that is unknown. */
function growthOf(name: string, operands: readonly JsonataSyntax[]): 'linear' | 'square' | undefined {
  if (LINEAR_FUNCTIONS.has(name) || operands.length <= (TIME_FUNCTIONS.get(name) ?? -1)) return 'linear';
  if (SQUARE_FUNCTIONS.has(name)) return 'square';
  if (name === 'pad') {
    const [, width, ...rest] = operands;
    const isNarrow = width?.type === 'number' && Math.abs(width.value as number) <= MAX_SHORT_WIDTH;
    return isNarrow && rest.every(isShort) ? 'linear' : undefined;
  }
  const needed = PRODUCT_FUNCTIONS.get(name);
  if (needed === undefined) return undefined;
  return operands.length >= needed && operands.slice(1).every(isShort) ? 'linear' : 'square';
}

/**
 * Returns whether an argument is a short literal. A regular expression counts as one, because its matches are timed.
 */
function isShort(syntax: JsonataSyntax): boolean {
  if ('predicate' in syntax || 'group' in syntax) return false;
  return (
    syntax.type === 'regex' || (syntax.type === 'string' && String(syntax.value).length <= MAX_SHORT_TEXT)
  );
}
