// Reads the imports and exports of a compiled ES module. Patterns are enough for that, because esbuild prints each of
// these statements in one form at the start of a line, and gathers all named exports in one statement at the end.

import { compile } from './compile.js';
import { cachedByPath } from './user-files.js';

const IMPORT = /^import (?:([\w$]+)?(?:, )?(?:\* as ([\w$]+)|\{([^}]*)\})? from )?"(.+?)"( with \{.*\})?;$/gm;
const EXPORTS = /^export \{([^}]*)\};$/gm;
const STAR_EXPORT = /^export \* from (".+");$/gm;
/** A template literal or a comment may hold lines that look like statements. */
const TEXT = /\/\*[^]*?\*\/|\/\/.*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|`(?:\\[^]|[^`\\])*`/g;

/** A name that is imported or exported, and the variable that it has in the module. A namespace's name is `*`. */
export interface Binding {
  readonly name: string;
  readonly local: string;
}

export interface Statement {
  readonly text: string;
  readonly index: number;
  readonly bindings: readonly Binding[];
}

export interface ImportStatement extends Statement {
  readonly specifier: string;
  readonly hasAttributes: boolean;
}

function pairsIn(list = ''): [string, string][] {
  const items = list.split(',').map((item) => item.trim());
  return items.filter(Boolean).map((item) => [item.split(' as ')[0]!, item.split(' as ').at(-1)!]);
}

function statementsIn(code: string, pattern: RegExp): RegExpExecArray[] {
  const texts = [...code.matchAll(TEXT)].filter(([text]) => text.includes('\n'));
  return [...code.matchAll(pattern)].filter(
    ({ index }) => !texts.some((text) => text.index < index && index < text.index + text[0].length),
  );
}

function importsIn(code: string): ImportStatement[] {
  return statementsIn(code, IMPORT).map(
    ({ 0: text, 1: main, 2: namespace, 3: named, 4: quoted, 5: attributes, index }) => ({
      text,
      index,
      specifier: JSON.parse(`"${quoted}"`) as string,
      hasAttributes: attributes !== undefined,
      bindings: [
        ...(main ? [{ name: 'default', local: main }] : []),
        ...(namespace ? [{ name: '*', local: namespace }] : []),
        ...pairsIn(named).map(([name, local]) => ({ name, local })),
      ],
    }),
  );
}

function exportsIn(code: string): Statement | undefined {
  const match = [...code.matchAll(EXPORTS)].at(-1);
  if (!match || /^[^/\s*]/m.test(code.slice(match.index + match[0].length))) return undefined;
  const bindings = pairsIn(match[1]).map(([local, name]) => ({ name, local }));
  return { text: match[0], index: match.index, bindings };
}

/** Returns a compiled file's imports, its named exports, and the specifiers of its `export *` statements. */
export const statementsOf = cachedByPath((path) => {
  const { esm } = compile(path);
  const stars = statementsIn(esm, STAR_EXPORT).map((match) => JSON.parse(match[1]!) as string);
  return { imports: importsIn(esm), exported: exportsIn(esm), stars };
});

/** Lists the specifiers that the code passes to `require` as plain strings. The code need not be compiled. */
export function requiresIn(code: string): string[] {
  return Array.from(code.matchAll(/\brequire\((["'])([^"'\n]+)\1\)/g), (match) => match[2]!);
}
