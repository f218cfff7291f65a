import { readFileSync } from 'node:fs';

const { exports } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));

/** The package's entries that are code: for each, its subpath and its files in both builds. */
export const ENTRIES = Object.entries(exports)
  .filter(([, entry]) => entry.require)
  .map(([subpath, entry]) => ({ subpath, esm: entry, commonjs: entry.require }));
