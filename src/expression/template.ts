// A *template* is a value in a definition whose strings may hold `${…}` expressions, such as a node's `input`. This
// file parses templates and fills them in with data, for both flows and stream networks. `expression.ts` handles each
// single expression.
import { messageOf } from '../model/errors.js';
import { truncateText } from '../model/failure.js';
import type { Evaluator } from './evaluation/evaluator.js';
import { jsonLength } from './evaluation/json-length.js';
import { parseExpression, type Expression, type PlainPath, type DataReference } from './expression.js';
import { isObject, NodeError, pathText, type DataPath, type DefinitionProblem } from './problems.js';

/**
 * The most characters of an expression that an error quotes. A long message is cut off at its end, so quoting more
 * could push out the cause.
 */
const MAX_SOURCE_SHOWN = 500;

/**
 * A path in a definition, as a chain of links to its parents. Copying the whole path for each member of a long and
 * deep template would take seconds.
 */
type PathChain = DataPath | { readonly parent: PathChain; readonly key: string | number };

/** An expression together with its path in the definition, which errors name. */
export type LocatedExpression = Expression & { readonly at: PathChain };

/** Turns a chain into the list of its keys. */
export function pathOf(chain: PathChain): DataPath {
  return 'parent' in chain ? [...pathOf(chain.parent), chain.key] : chain;
}

/**
 * A parsed template. A string that is exactly one expression has the kind `expression`, and gives a value of any
 * type. A string with more than that has the kind `text`, and gives a string.
 */
export type Template =
  | { readonly kind: 'literal'; readonly value: unknown }
  | { readonly kind: 'expression'; readonly expression: LocatedExpression }
  | { readonly kind: 'text'; readonly parts: readonly (string | LocatedExpression)[] }
  | { readonly kind: 'array'; readonly items: readonly Template[] }
  | { readonly kind: 'object'; readonly fields: readonly (readonly [string, Template])[] };

/**
 * Parses the value at the path `at`, and adds its mistakes to `problems`. Pass `unparsed` only for a template that
 * has passed its checks. Its expressions are then collected in that list, and their JSONata is not parsed until it is
 * needed.
 */
export function parseTemplate(
  value: unknown,
  at: PathChain,
  problems: DefinitionProblem[],
  unparsed?: Expression[],
): Template {
  if (typeof value === 'string') return parseText(value, at, problems, unparsed);
  const parseMember = (member: unknown, key: string | number): Template =>
    parseTemplate(member, { parent: at, key }, problems, unparsed);
  if (Array.isArray(value)) return { kind: 'array', items: value.map(parseMember) };
  if (isObject(value))
    return { kind: 'object', fields: Object.keys(value).map((key) => [key, parseMember(value[key], key)]) };
  if (Number.isInteger(value) && !Number.isSafeInteger(value)) {
    const message = 'is too large an integer to keep its digits. Put it in quotes.';
    problems.push({ path: pathOf(at), message });
  }
  return { kind: 'literal', value };
}

/** Splits a string into literal text and expressions. */
function parseText(
  text: string,
  at: PathChain,
  problems: DefinitionProblem[],
  unparsed?: Expression[],
): Template {
  const parts: (string | LocatedExpression)[] = [];
  let literal = '';
  let from = 0;
  for (let open = text.indexOf('${'); open !== -1; open = text.indexOf('${', from)) {
    // `$${` is the escape for a literal `${`.
    if (open > from && text[open - 1] === '$') {
      literal += `${text.slice(from, open)}{`;
      from = open + 2;
      continue;
    }
    const close = closingBrace(text, open + 2);
    try {
      if (close === -1) throw new Error('its closing } is missing');
      const expression = parseExpression(text.slice(open + 2, close), unparsed !== undefined);
      unparsed?.push(expression);
      literal += text.slice(from, open);
      if (literal) parts.push(literal);
      parts.push(Object.assign(expression, { at }));
    } catch (error) {
      const message = `holds an expression that does not parse: ${messageOf(error)}.`;
      problems.push({ path: pathOf(at), message });
      // This placeholder holds no expression, and the problem keeps the definition from being used.
      return { kind: 'array', items: [] };
    }
    literal = '';
    from = close + 1;
  }
  literal += text.slice(from);
  if (parts.length === 0) return { kind: 'literal', value: literal };
  if (literal) parts.push(literal);
  return parts.length > 1
    ? { kind: 'text', parts }
    : { kind: 'expression', expression: parts[0] as LocatedExpression };
}

/** Returns the index of the `}` that ends an expression, or -1. It skips quoted text, escapes and paired braces. */
function closingBrace(text: string, from: number): number {
  let depth = 0;
  let quote = '';
  for (let at = from; at < text.length; at++) {
    const char = text[at]!;
    if (char === '\\') at++;
    else if (quote) quote = char === quote ? '' : quote;
    else if ('"\'`'.includes(char)) quote = char;
    else if (char === '{') depth++;
    else if (char === '}' && depth-- === 0) return at;
  }
  return -1;
}

/** Returns all the expressions in a template, in the order in which they are written. */
export function expressionsIn(
  template: Template | undefined,
  found: LocatedExpression[] = [],
): LocatedExpression[] {
  switch (template?.kind) {
    case 'expression':
      found.push(template.expression);
      break;
    case 'text':
      for (const part of template.parts) if (typeof part !== 'string') found.push(part);
      break;
    case 'array':
      for (const item of template.items) expressionsIn(item, found);
      break;
    case 'object':
      for (const [, field] of template.fields) expressionsIn(field, found);
  }
  return found;
}

/** What `fillTemplate` needs from its caller: the data, and the limits on the evaluation. */
export interface TemplateContext {
  /** Returns the data for one expression, by root name. It need hold only what `references` names. */
  load(references: readonly DataReference[]): Promise<Record<string, unknown>>;
  readonly evaluator: Evaluator;
  /** The most characters that the values of the template's expressions may have together, as JSON. */
  readonly maxLength: number;
  /**
   * Set if the filled template is never encoded as JSON, as in a stream. The value of a plain path is then shared and
   * not copied, so it does not count towards `maxLength`.
   */
  readonly sharesValues?: boolean;
}

/**
 * Evaluates a template's expressions and returns its value. A failure throws a `NodeError` that names the expression.
 */
export async function fillTemplate(template: Template, context: TemplateContext): Promise<unknown> {
  const { evaluator, maxLength, sharesValues } = context;
  const values = new Map<LocatedExpression, unknown>();
  const expressions = expressionsIn(template);
  let room = maxLength;
  for (const expression of expressions) {
    const yielding = evaluator.beforeWork();
    if (yielding) await yielding;
    const data = await context.load(expression.references);
    try {
      const value: unknown = await expression.evaluate(data, evaluator, maxLength);
      // A template that repeats one large value many times must be refused before it is assembled.
      if (expressions.length > 1 && !(sharesValues && expression.steps)) room -= jsonLength(value, room);
      if (room < 0)
        throw new NodeError(
          `takes the value over the limit of ${maxLength} bytes. Pass references to large data.`,
        );
      values.set(expression, value);
    } catch (error) {
      throw withLocation(error, expression);
    }
  }
  return assemble(template, (expression) => values.get(expression));
}

/** Fills in a template synchronously. All its expressions must be plain paths, such as `${item.id}`. */
export function fillPlainTemplate(template: Template, data: Readonly<Record<string, unknown>>): unknown {
  return assemble(template, (expression) => {
    try {
      return (expression as PlainPath).evaluate(data);
    } catch (error) {
      throw withLocation(error, expression);
    }
  });
}

/** Builds a template's value from the values of its expressions. */
function assemble(template: Template, valueOf: (expression: LocatedExpression) => unknown): unknown {
  switch (template.kind) {
    case 'literal':
      return template.value;
    case 'expression':
      return valueOf(template.expression);
    case 'text':
      return template.parts
        .map((part) => (typeof part === 'string' ? part : valueOf(part)))
        .map((value) => (typeof value === 'string' ? value : (JSON.stringify(value) ?? '')))
        .join('');
    case 'array':
      return template.items.map((item) => assemble(item, valueOf) ?? null);
    case 'object':
      return Object.fromEntries(template.fields.map(([key, field]) => [key, assemble(field, valueOf)]));
  }
}

/** Adds an expression's source and path to the message of a `NodeError`. Any other error is returned unchanged. */
function withLocation(error: unknown, { source, at }: LocatedExpression): unknown {
  return error instanceof NodeError
    ? new NodeError(
        `\${${truncateText(source, MAX_SOURCE_SHOWN)}} in ${pathText(pathOf(at))} ${error.message}`,
      )
    : error;
}

/**
 * Returns whether a value counts as true in a condition. Unlike in JavaScript, an empty array or object is false, as
 * it is in JSONata.
 */
export function isTruthy(value: unknown): boolean {
  return typeof value === 'object' && value !== null ? Object.keys(value).length > 0 : Boolean(value);
}
