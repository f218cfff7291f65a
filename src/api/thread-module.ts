// Resolves the `thread` option of a task or a stream node. A function cannot be sent to a worker thread, so the thread
// must import the module that exports the definition, and needs that module's URL.
import { isAbsolute } from 'node:path';
import { pathToFileURL } from 'node:url';
import { show } from '../model/checks.js';
import { invalid } from '../model/errors.js';

type DefiningFunction = (...args: never[]) => unknown;

/**
 * Returns the module's URL, or undefined for `thread: false`. `thread: true` means the module that is calling `define`,
 * a function such as `task`, which must be on the stack now. `path` names the option in errors.
 */
export function threadModule(
  thread: boolean | string | URL,
  define: DefiningFunction,
  path: string,
): string | undefined {
  if (thread === false) return undefined;
  const location = thread === true ? callerOf(define) : String(thread);
  if (location?.startsWith('file:')) return location;
  if (location && isAbsolute(location)) return pathToFileURL(location).href;
  throw invalid(path, `needs the module that exports it: pass import.meta.url, not ${show(thread)}.`);
}

/** Finds the file of the code that has called `define`, through V8's stack trace API. */
function callerOf(define: DefiningFunction): string | undefined {
  const { prepareStackTrace, stackTraceLimit } = Error;
  const trace: { stack?: NodeJS.CallSite[] } = {};
  try {
    Error.stackTraceLimit = 1;
    Error.prepareStackTrace = (_error, sites) => sites;
    Error.captureStackTrace(trace, define);
    return trace.stack?.[0]?.getFileName() ?? undefined;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
