// Gives the runtime the code to evaluate for a user's file, when the file is imported and when it is required.

import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { adapterRequestIn, adapterSource, importThroughAdapter } from './adapter.js';
import { compile, IMPORT_META } from './compile.js';
import { formatOf } from './formats.js';
import { linkedModule } from './link.js';
import { isDeclaredEsm } from './project.js';
import { statementsOf } from './statements.js';
import { newCache } from './user-files.js';

/** The exports of the files that were evaluated as ES modules. `require` returns these, and makes no second copy. */
export const evaluatedModules = newCache<object>();

/** The generated code reaches these functions through a global, which both kinds of module can read. */
const SUPPORT = 'globalThis[Symbol.for("millrace.modules")]';
Object.assign(globalThis, {
  [Symbol.for('millrace.modules')]: {
    createRequire,
    evaluated: (path: string, namespace: object) => evaluatedModules.set(path, namespace),
    importMeta: (filename: string) => ({
      url: pathToFileURL(filename).href,
      filename,
      dirname: dirname(filename),
      resolve: (specifier: string) => pathToFileURL(createRequire(filename).resolve(specifier)).href,
    }),
  },
});

const requireFor = (path: string): string => `${SUPPORT}.createRequire(${JSON.stringify(path)})`;

/** Returns the ES module that Node evaluates for the URL of a compiled file, of an adapter or of a JSON file. */
export function moduleSource(url: string): string {
  const path = fileURLToPath(url);
  const request = adapterRequestIn(url);
  if (request) return `const require = ${requireFor(path)};\n${adapterSource(request)}`;
  if (path.endsWith('.json')) return exportsOfRequired(path, ['default', ...keysOfJson(path)]);
  if (formatOf(path, 'import') === 'module') {
    const announce = `${SUPPORT}.evaluated(${JSON.stringify(path)}, __self);`;
    return `${esmSource(path)}\nimport * as __self from ${JSON.stringify(url)}; ${announce}`;
  }
  const { exported, stars } = statementsOf(path);
  const names = exported?.bindings.map(({ name }) => name) ?? [];
  return [
    exportsOfRequired(path, compile(path).isCommonJs ? ['default', ...names] : names),
    ...stars.map((specifier) => `export * from ${JSON.stringify(specifier)};`),
  ].join('\n');
}

/** Returns the file as an ES module. Unless it is declared to be one, it gets CommonJS's variables too. */
export function esmSource(path: string): string {
  const variables: Record<string, string> = {
    require: requireFor(path),
    module: `{ filename: ${JSON.stringify(path)} }`,
    __filename: JSON.stringify(path),
    __dirname: JSON.stringify(dirname(path)),
  };
  const used = isDeclaredEsm(path) ? [] : compile(path).undeclared(Object.keys(variables));
  return used.map((name) => `var ${name} = ${variables[name]}; `).join('') + linkedModule(path);
}

export function commonJsSource(path: string): string {
  const importMeta = `${SUPPORT}.importMeta(${JSON.stringify(path)})`;
  return `"use strict"; const ${IMPORT_META} = ${importMeta}; ${compile(path).commonJs()}`;
}

/** Returns an ES module that requires the file and exports these of its members. */
function exportsOfRequired(path: string, members: readonly string[]): string {
  const names = [...new Set(members)];
  const locals = names.map((_, index) => `_${index}`);
  const imports = importThroughAdapter(path, { specifier: path, names, isCommonJs: true }, locals);
  return `${imports} export { ${names.map((name, index) => `_${index} as ${name}`).join(', ')} };`;
}

function keysOfJson(path: string): string[] {
  try {
    const keys = Object.keys(Object(JSON.parse(readFileSync(path, 'utf8').trim())) as object);
    return keys.filter((key) => /^[a-z_$][\w$]*$/i.test(key));
  } catch (error) {
    throw new SyntaxError(`${path}: ${(error as Error).message}`, { cause: error });
  }
}
