// Parses the YAML or JSON text of a definition, for `source.ts`. The text may come from anyone, so this file refuses
// what would be costly to turn into data: very deep nesting, and aliases that expand to a huge size. It also explains
// common mistakes, such as a `${…}` without quotes, which the YAML library reports obscurely.
import {
  Composer,
  isAlias,
  isMap,
  isScalar,
  Lexer,
  Parser,
  type Alias,
  type CST,
  type Document,
  type LineCounter,
  type ParsedNode,
  type YAMLMap,
} from 'yaml';
import { MAX_JSON_DEPTH, MAX_FLOW_BYTES } from '../model/limits.js';

export const MAX_YAML_ALIASES = 1000;

const UNQUOTED_EXPRESSION = /(^|[[{,:]|^\s*-)\s*[^"'\s]*\$\{/;
const QUOTE_IT = 'Put the ${…} on this line in quotes: "${…}".';
const NO_BREAK_SPACE = 'This line has a no-break space, which YAML takes for a letter. Use a plain space.';
/** Hints for syntax errors whose message does not name the cause. Each pattern is tried on the line of the error. */
const HINTS: readonly (readonly [RegExp, string])[] = [
  [/^\s*```/, 'Remove the ``` lines around the definition.'],
  [/^\s*\/[/*]/, 'JSON has no comments, and those of YAML start with #.'],
  [/(^ *|:)\u00a0/, NO_BREAK_SPACE],
  [UNQUOTED_EXPRESSION, QUOTE_IT],
];

/** Says why a definition's text cannot be read. `offset` is the index of the character where the mistake is. */
export class DefinitionTextError extends Error {
  readonly offset: number;

  constructor(offset: number, message: string) {
    super(message);
    this.offset = offset;
  }
}

/**
 * Returns the text's one document, which is safe to turn into data, or throws a `DefinitionTextError`. It records the
 * starts of the text's lines in `lines`.
 */
export function readYaml(text: string, lines: LineCounter): Document.Parsed {
  // The library's own search for repeated keys takes quadratic time, so `checkKeys` does that search.
  const composer = new Composer({ merge: true, uniqueKeys: false, logLevel: 'silent' });
  const [document, ...others] = composer.compose(shallowTokens(text, lines), true, text.length);
  const isJson = /^\s*\{\s*"/.test(text);
  const [error] = [...document!.errors, ...document!.warnings];
  if (error) {
    const line = text.split('\n')[lines.linePos(error.pos[0]).line - 1] ?? '';
    const hint = HINTS.find(([pattern]) => pattern.test(line))?.[1] ?? '';
    throw new DefinitionTextError(
      error.pos[0],
      `This is not valid ${isJson ? 'JSON' : 'YAML'}: ${error.message}. ${hint}`.trim(),
    );
  }
  const second = others.find(({ contents }) => !isNothing(contents));
  if (second)
    throw new DefinitionTextError(
      second.range[0],
      'A second document starts here. Give each definition its own file.',
    );
  if (isNothing(document!.contents))
    throw new DefinitionTextError(0, 'The definition is empty. It needs a name and nodes.');
  checkContents(document!.contents, isJson);
  return document!;
}

function isNothing(node: ParsedNode | null): boolean {
  return node === null || (isScalar(node) && node.value === null);
}

/**
 * Yields the text's tokens, and throws as soon as they are nested too deeply. On such a text the library would
 * overflow its stack again and again.
 */
function* shallowTokens(text: string, lines: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lines.addNewLine);
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    // Besides the nested collections, the stack holds the document and a scalar.
    if (parser.stack.length > MAX_JSON_DEPTH + 2) {
      throw new DefinitionTextError(
        parser.offset - 1,
        `The definition is nested more than ${MAX_JSON_DEPTH} levels deep.`,
      );
    }
  }
  yield* parser.end();
}

/**
 * Throws for values that JSON cannot hold, and for aliases that would make the definition too large. It works out the
 * size of the expanded aliases without expanding them.
 */
function checkContents(root: ParsedNode | null, isJson: boolean): void {
  /** The size of each anchor's value, in characters. The size is undefined while that value is still being measured. */
  const sizes = new Map<string, number | undefined>();
  let aliases = 0;
  let repeated = 0;

  function sizeOfAlias({ source, range }: Alias.Parsed): number {
    const size = sizes.get(source);
    const refusal = (problem: string): DefinitionTextError =>
      new DefinitionTextError(range[0], `The alias *${source} ${problem}.`);
    if (size === undefined)
      throw refusal(sizes.has(source) ? 'is inside its own anchor' : 'has no anchor above it');
    if (++aliases > MAX_YAML_ALIASES) throw refusal(`is past the limit of ${MAX_YAML_ALIASES} aliases`);
    repeated += size;
    if (repeated > MAX_FLOW_BYTES) throw refusal(`makes the definition over ${MAX_FLOW_BYTES} bytes long`);
    return size;
  }

  function sizeOf(node: ParsedNode | null): number {
    if (node === null) return 1;
    if (isAlias(node)) return sizeOfAlias(node);
    if (node.anchor) sizes.set(node.anchor, undefined);
    let size = 1;
    if (isScalar(node)) {
      if (typeof node.value === 'number' && !Number.isFinite(node.value)) {
        throw new DefinitionTextError(
          node.range[0],
          `JSON cannot hold the number ${node.source}. Put it in quotes.`,
        );
      }
      // A text that looks like JSON is held to JSON's rules. YAML would read a NaN as a string, and a comment as part
      // of the next key.
      if (isJson && node.type === 'PLAIN' && typeof node.value === 'string') {
        throw new DefinitionTextError(
          node.range[0],
          'This is not valid JSON, which has no comments and no words outside quotes.',
        );
      }
      size += node.source.length;
    } else if (isMap(node)) {
      checkKeys(node);
      for (const { key, value } of node.items) size += sizeOf(key) + sizeOf(value);
    } else {
      for (const item of node.items) size += sizeOf(item);
    }
    if (node.anchor) sizes.set(node.anchor, size);
    return size;
  }

  sizeOf(root);
}

/** Throws for a key that is repeated or is not text, and for a key that shows YAML has misread the line. */
function checkKeys({ items }: YAMLMap.Parsed): void {
  const seen = new Set<string>();
  for (const { key } of items) {
    const [offset] = key.range;
    if (!isScalar(key))
      throw new DefinitionTextError(offset, 'A key must be text. An expression is written "${…}".');
    // The library gives the merge key `<<` as a symbol. That key may be repeated.
    if (typeof key.value === 'symbol') continue;
    const name = String(key.value);
    // `- ${a ? b : c}` is valid YAML, but it means an object with the key `${a ? b`.
    if (key.type === 'PLAIN' && /\$\{[^}]*$/.test(name)) {
      throw new DefinitionTextError(
        offset,
        `YAML reads the colon in this expression as the end of a key. ${QUOTE_IT}`,
      );
    }
    if (key.type === 'PLAIN' && /(^|:)\u00a0/.test(name))
      throw new DefinitionTextError(offset, NO_BREAK_SPACE);
    if (seen.has(name))
      throw new DefinitionTextError(offset, `The key ${JSON.stringify(name)} is given twice.`);
    seen.add(name);
  }
}
