import { checkKeys } from '../model/checks.js';
import { parseDuration, type Duration } from '../model/duration.js';
import { DEFAULT_GRACE_MS } from '../model/limits.js';

interface Closable extends AsyncDisposable {
  close(options?: { grace?: Duration }): Promise<void>;
}

/** Checks the options of a `close` or `stop` call, and returns its grace period in milliseconds. */
export function parseGrace(options: { grace?: Duration } = {}): number {
  checkKeys(options, ['grace'], 'options');
  return parseDuration(options.grace ?? DEFAULT_GRACE_MS, 'options.grace');
}

/**
 * Makes a `close` method, and the method that `await using` calls, from a function that shuts something down.
 * `shutDown` is called only once, with the first call's grace period. Later calls wait for the same shutdown.
 */
export function createCloseMethods(shutDown: (graceMs: number) => Promise<void>): Closable {
  let closing: Promise<void> | undefined;
  const close: Closable['close'] = async (options) => {
    const graceMs = parseGrace(options);
    return (closing ??= shutDown(graceMs));
  };
  return { close, [Symbol.asyncDispose]: () => close() };
}
