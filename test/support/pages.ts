import { readFileSync } from 'node:fs';

/** Returns the code blocks of a page of the manual, without their fences. */
export function blocksOf(page: string) {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  return Array.from(text.matchAll(/^```\w+\n([^]*?)^```/gm), ([, code]) => code);
}

/** Returns the blocks whose first line is a comment with a file's path, by that path. */
export function filesOf(page: string): Record<string, string> {
  const named = blocksOf(page).map((code) => [/^\/\/ (\S+\.\w+)\n/.exec(code)?.[1], code]);
  return Object.fromEntries(named.filter(([path]) => path));
}
