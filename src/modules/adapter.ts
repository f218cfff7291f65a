// Writes adapters. An adapter is a generated module that stands between one import statement and its target. It looks
// the imported names up when it is evaluated, so that the import links even if Node cannot see one of them.

import { pathToFileURL } from 'node:url';

/**
 * An adapter's URL is that of the importing file, with an `AdapterRequest` in this parameter. The request is
 * in base64, because Bun would take a dot in it for the start of the file's extension.
 */
const ADAPTER_QUERY = 'millrace-adapter';

export interface AdapterRequest {
  readonly specifier: string;
  /** The imported names. The adapter exports them as `_0`, `_1` and so on. */
  readonly names: readonly string[];
  readonly isCommonJs?: boolean;
  /** The members that the importer reads from its default import. */
  readonly members?: readonly string[];
}

export function adapterRequestIn(url: string): AdapterRequest | undefined {
  const encoded = url.includes(`${ADAPTER_QUERY}=`) ? new URL(url).searchParams.get(ADAPTER_QUERY) : null;
  return encoded === null
    ? undefined
    : (JSON.parse(Buffer.from(encoded, 'base64url').toString()) as AdapterRequest);
}

/** Returns the adapter's code. For a CommonJS target, the code needs `require`. */
export function adapterSource({ specifier, names, isCommonJs, members = [] }: AdapterRequest): string {
  const target = JSON.stringify(specifier);
  const valueOf = (name: string): string => {
    // `tsc` gives the default import `exports.default`, and Node gives it `exports`. Code is written for one or the
    // other, and shows by the members that it reads whether it expects `exports`.
    if (name === 'default') {
      const expectsExports = `${JSON.stringify(members)}.some((key) => key in m && !(key in Object(m.default)))`;
      return `m?.__esModule && 'default' in m && !${expectsExports} ? m.default : m`;
    }
    if (name === '*')
      return `new Proxy(Object(m), { get: (all, key) => key === 'default' && !(key in all) ? m : all[key] })`;
    return `m[${name.startsWith('"') ? name : JSON.stringify(name)}]`;
  };
  return [
    isCommonJs ? `const m = require(${target});` : `import * as m from ${target};`,
    ...names.map((name, index) => `export const _${index} = ${valueOf(name)};`),
  ].join('\n');
}

/** Returns a statement that imports the request's names from its adapter, into the variables `locals`. */
export function importThroughAdapter(
  importer: string,
  request: AdapterRequest,
  locals: readonly string[],
): string {
  const url = pathToFileURL(importer);
  url.searchParams.set(ADAPTER_QUERY, Buffer.from(JSON.stringify(request)).toString('base64url'));
  const list = locals.map((local, index) => `_${index} as ${local}`).join(', ');
  return `import { ${list} } from ${JSON.stringify(url.href)};`;
}
