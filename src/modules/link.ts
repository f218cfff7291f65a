// Rewrites the imports of a compiled ES module that would fail to link, although `tsc` or `tsx` loads them. These are
// types that are imported without the word `type`, and the exports of CommonJS modules that Node cannot see.

import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { importThroughAdapter } from './adapter.js';
import { compile } from './compile.js';
import { isCommonJsWithMetadata, isDeclaredEsm, packagesAround } from './project.js';
import { isMillrace, resolveAsRequire } from './resolve.js';
import { statementsOf, type Binding, type ImportStatement, type Statement } from './statements.js';
import { cachedByPath, needsCompiling } from './user-files.js';

/** Returns the file as an ES module whose imports link. Every line stays in its place, for the source map. */
export function linkedModule(path: string): string {
  const { esm } = compile(path);
  const code = esm.slice(0, esm.lastIndexOf('//# sourceMappingURL='));
  const { imports, exported } = statementsOf(path);
  const body = [...imports, exported].reduce((rest, each) => rest.replace(each?.text ?? '', ''), code);
  const words = new Set(body.match(/[\w$]+/g));
  // TypeScript emits this test in decorator metadata, for a name that it does not know to be a class.
  const tested = Array.from(body.matchAll(/typeof ([\w$]+) !== "undefined" && \1\b/g), (match) => match[1]);
  const mayBeType = ({ name, local }: Binding): boolean =>
    name !== '*' &&
    (!words.has(local) ||
      tested.includes(local) ||
      !!exported?.bindings.some((each) => each.local === local));

  const dropped = new Set<string>();
  const edits: [Statement, string][] = [];
  for (const statement of imports.filter(({ hasAttributes }) => !hasAttributes)) {
    const { specifier, bindings } = statement;
    const target = isMillrace(specifier) ? undefined : resolveAsRequire(specifier, path);
    if (target && needsAdapter(target, path)) {
      const names = bindings.map(({ name }) => name);
      const local = bindings.find(({ name }) => name === 'default')?.local;
      const members = local === undefined ? undefined : membersRead(local, body);
      edits.push([
        statement,
        importThroughAdapter(path, { specifier, names, members, isCommonJs: true }, localsOf(bindings)),
      ]);
      continue;
    }
    const doubtful = bindings.filter(mayBeType);
    const types = doubtful.filter(({ name }) => exportsValue(target, name) === false);
    // An adapter's exports do not follow later assignments, so it is kept to names that look like those of types.
    const unknown = doubtful.filter(
      ({ name }) => /^[A-Z]/.test(name) && exportsValue(target, name) === undefined,
    );
    if (types.length + unknown.length === 0) continue;
    for (const { local } of types) dropped.add(local);
    const names = unknown.map(({ name }) => name);
    const adapted =
      names.length > 0 ? importThroughAdapter(path, { specifier, names }, localsOf(unknown)) : '';
    edits.push([statement, importWithout(statement, [...types, ...unknown]) + adapted]);
  }
  if (exported && dropped.size > 0) {
    const kept = exported.bindings.filter(({ local }) => !dropped.has(local));
    edits.push([exported, `export { ${kept.map(({ local, name }) => `${local} as ${name}`).join(', ')} };`]);
  }
  return edits.reduceRight(
    (result, [{ index, text }, replacement]) =>
      result.slice(0, index) + replacement + text.replace(/[^\n]/g, '') + result.slice(index + text.length),
    esm,
  );
}

/**
 * Tells whether a file exports a value of this name, following its re-exports. The answer is undefined if that depends
 * on a file that is not compiled here.
 */
function exportsValue(
  path: string | undefined,
  name: string,
  asked = new Set<string>(),
): boolean | undefined {
  if (path === undefined || !needsCompiling(path) || compile(path).isCommonJs) return undefined;
  if (asked.has(`${name} ${path}`)) return false;
  asked.add(`${name} ${path}`);
  const { imports, exported, stars } = statementsOf(path);
  const local = exported?.bindings.find((binding) => binding.name === name)?.local;
  if (local === undefined) {
    const answers = stars.map((specifier) => exportsValue(resolveAsRequire(specifier, path), name, asked));
    return answers.includes(true) || (answers.includes(undefined) ? undefined : false);
  }
  for (const { specifier, bindings } of imports) {
    const imported = bindings.find((binding) => binding.local === local && binding.name !== '*');
    // If the answer there is unknown, this file exports the name in any case, through an adapter.
    if (imported) return exportsValue(resolveAsRequire(specifier, path), imported.name, asked) ?? true;
  }
  return true;
}

/** Returns true if `importer` must get the file through `require`, to see it as the output of `tsc` would. */
function needsAdapter(target: string, importer: string): boolean {
  if (needsCompiling(target)) return compile(target).isCommonJs;
  if (isDeclaredEsm(importer) || isDeclaredEsm(target) || !isCommonJsScript(target)) return false;
  // A package with two builds has two copies of each class. Injection by class needs the one that CommonJS files get.
  if (isCommonJsWithMetadata(importer)) return true;
  const { exports } = packagesAround(dirname(target)).find(({ name }) => name) ?? {};
  return !/"(import|require)":/.test(JSON.stringify(exports ?? ''));
}

const isCommonJsScript = cachedByPath(
  (path) =>
    path.endsWith('.cjs') ||
    (path.endsWith('.js') && !/^(import|export)[\s{*]/m.test(readFileSync(path, 'utf8'))),
);

/** Lists the members that the code reads from a variable, with a dot or by destructuring. */
function membersRead(variable: string, code: string): string[] {
  const name = variable.replaceAll('$', '\\$');
  const reads = code.matchAll(new RegExp(`(?<![\\w$.])${name}\\.([\\w$]+)|\\{([^{}]*)\\} = ${name};`, 'g'));
  return [
    ...new Set([...reads].flatMap(([, member, list]) => member ?? list!.match(/(?<!: )\b[\w$]+/g) ?? [])),
  ];
}

function localsOf(bindings: readonly Binding[]): string[] {
  return bindings.map(({ local }) => local);
}

function importWithout({ specifier, bindings }: ImportStatement, types: readonly Binding[]): string {
  const clauses = bindings
    .filter((binding) => !types.includes(binding))
    .map(({ name, local }) => (name === '*' ? `* as ${local}` : `{ ${name} as ${local} }`));
  return (clauses.length > 0 ? clauses : ['{}'])
    .map((clause) => `import ${clause} from ${JSON.stringify(specifier)};`)
    .join('');
}
