// Lets CommonJS packages load Node's own modules when esbuild has bundled them into an ES module. esbuild gives them a
// stand-in for `require` that throws unless there is a global of that name, so this file adds the global in that one
// case. A module imports this file before any CommonJS package that requires one of Node's modules.
import { requireFrom } from './require-from.js';

if (typeof require === 'function') {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports
    require('node:path');
  } catch {
    globalThis.require = requireFrom(import.meta.url);
  }
}
