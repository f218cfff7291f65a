import '../util/require-in-bundles.js';
import { destination, pino } from 'pino';
import { checkFunction, checkKeys, show } from '../model/checks.js';
import type { Middleware } from '../model/context.js';
import { invalid } from '../model/errors.js';
import { describeThrown } from '../model/failure.js';
import { withoutUndefined } from '../util/collections.js';
import type { Logger } from '../util/logger.js';
import { callSafely, observe, type AttemptEnd } from './attempt-end.js';

export interface LoggingOptions {
  /** The logger that gets the lines. The default is a pino logger that writes to stderr. */
  logger?: Logger;
  /** Whether to log inputs, outputs and metadata too, which may hold personal data. The default is false. */
  payloads?: boolean;
}

const LINES: Record<AttemptEnd['outcome'], [level: keyof Logger, message: string]> = {
  succeeded: ['info', 'attempt succeeded'],
  failed: ['error', 'attempt failed'],
  timedOut: ['error', 'attempt timed out'],
  postponed: ['info', 'attempt postponed'],
  stopped: ['warn', 'attempt stopped'],
};

/** Makes middleware that logs the start and the end of each attempt. */
export function logging(options: LoggingOptions = {}): Middleware {
  checkKeys(options, ['logger', 'payloads'], 'logging');
  const { logger = pino(destination(process.stderr.fd)), payloads = false } = options;
  for (const [level] of Object.values(LINES)) checkFunction(logger?.[level], `logging.logger.${level}`);
  if (typeof payloads !== 'boolean') {
    throw invalid('logging.payloads', `must be true or false, not ${show(payloads)}.`);
  }
  return (ctx, next) => {
    const { id, type, attempt, input, metadata } = ctx;
    callSafely(() =>
      logger.info({ id, type, attempt, ...(payloads && { input, metadata }) }, 'attempt started'),
    );
    return observe(ctx, next, ({ outcome, durationMs, output, error }) => {
      const [level, message] = LINES[outcome];
      const fields = {
        id,
        type,
        attempt,
        durationMs: Math.round(durationMs),
        output: payloads ? output : undefined,
        // The error itself is not logged, because its other properties often hold a whole request.
        error: outcome === 'failed' || error !== undefined ? describeThrown(error) : undefined,
      };
      logger[level](withoutUndefined(fields), message);
    });
  };
}
