// Finds out whether bundled modules define a setup that has a results store. `deploy` runs none of the user's code,
// which may need secrets that only the pods have, so the answer comes from the bundle's text.
import type { BundleFiles } from './archive.js';

const IMPORT = /\bimport\s*\{([^}]*)\}\s*from\s*"millrace"/g;
/** Matches a call through a namespace or a `require`, which esbuild may write as `(0, millrace.setup)(`. */
const MEMBER_CALL = /([\w$]+)\s*\.setup\s*\)?\s*\(/g;
/** Matches a string, a bracket, or a run of other characters. */
const TOKEN = /"(?:\\[^]|[^"\\])*"|'(?:\\[^]|[^'\\])*'|`(?:\\[^]|[^`\\])*`|[()[\]{}]|[^"'`()[\]{}]+/gy;
const RESULTS_KEY = /(^|,)\s*(get\s+)?"?results"?\s*(,|$|:(?!\s*(void 0|undefined)\s*(,|$)))/;

/**
 * Whether a call of Millrace's `setup()` has the option `results`. A call whose options cannot be read, because they
 * are a variable or hold a spread, counts as having it.
 */
export function mayGiveResults(files: BundleFiles): boolean {
  // esbuild breaks long lines, also inside strings.
  const code = Buffer.from(files.get('handlers.mjs')!).toString().replaceAll('\\\n', '');
  return setupCallsIn(code).some(({ end, isCertain }) => {
    const options = outerTextOfObject(code.slice(end));
    if (options === undefined) return isCertain;
    return RESULTS_KEY.test(options) || (isCertain && options.includes('...'));
  });
}

/** Finds where the arguments of each call begin. A call is certain if the function is known to be Millrace's. */
function setupCallsIn(code: string): { end: number; isCertain: boolean }[] {
  const names = Array.from(code.matchAll(IMPORT), ([, list]) => list!.split(','))
    .flat()
    .flatMap((item) => /^(?:setup\s+as\s+|(?=setup$))([\w$]+)$/.exec(item.trim())?.[1] ?? []);
  const direct = names.flatMap((name) => [
    ...code.matchAll(new RegExp(`(?<![\\w$.])${name.replaceAll('$', '\\$')}\\s*\\(`, 'g')),
  ]);
  return [...direct, ...code.matchAll(MEMBER_CALL)].map(({ 0: call, 1: owner, index }) => ({
    end: index + call.length,
    isCertain: owner === undefined || /millrace|^thread_/.test(owner),
  }));
}

/**
 * Returns the text of the object literal with which `code` begins, without what is in nested brackets. Returns
 * undefined if it begins with anything else.
 */
function outerTextOfObject(code: string): string | undefined {
  if (!/^\s*\{/.test(code)) return undefined;
  let depth = 0;
  let text = '';
  for (const [token] of code.matchAll(TOKEN)) {
    if ('([{'.includes(token)) depth++;
    else if (')]}'.includes(token) && --depth === 0) return text;
    else if (depth === 1 && !')]}'.includes(token)) text += token;
  }
  return undefined;
}
