import { readFileSync } from 'node:fs';

/** Returns the code blocks of a page of the manual, without their fences. */
export function blocksOf(page: string, language = '\\w+') {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  const fence = new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm');
  return Array.from(text.matchAll(fence), ([, code]) => code);
}

/** Returns the blocks whose first line is a comment with a file's path, by that path. */
export function filesOf(page: string): Record<string, string> {
  const named = blocksOf(page).map((code) => [/^\/\/ (\S+\.\w+)\n/.exec(code)?.[1], code]);
  return Object.fromEntries(named.filter(([path]) => path));
}

/** Returns the lines of a page's blocks in one language, such as `sh`. */
export function linesOf(page: string, language: string) {
  return blocksOf(page, language).flatMap((code) => code.trimEnd().split('\n'));
}
