import { checkKeys } from './checks.js';
import { parseDuration, type Duration } from './duration.js';
import { DEFAULT_GRACE_MS } from './limits.js';

interface Closable extends AsyncDisposable {
  close(options?: { grace?: Duration }): Promise<void>;
}

/** From the options of any `close` or `stop`. */
export function graceOf(options: { grace?: Duration } = {}): number {
  checkKeys(options, ['grace'], 'options');
  return parseDuration(options.grace ?? DEFAULT_GRACE_MS, 'options.grace');
}

/** `close` and disposal. The first call's grace counts, and later calls wait for the same end. */
export function closerOf(shutDown: (graceMs: number) => Promise<void>): Closable {
  let closing: Promise<void> | undefined;
  const close: Closable['close'] = async (options) => {
    const graceMs = graceOf(options);
    return (closing ??= shutDown(graceMs));
  };
  return { close, [Symbol.asyncDispose]: () => close() };
}
