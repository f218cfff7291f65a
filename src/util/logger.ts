type LogMethod = (fields: Record<string, unknown>, message: string) => void;

/**
 * Receives Millrace's log messages. Each method is called with an object of fields and then the message, so a pino
 * logger fits as it is.
 */
export interface Logger {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}

const silent: LogMethod = () => {};
const toStderr: LogMethod = (_fields, message) => console.error(`millrace: ${message}`);

export const silentLogger: Logger = { debug: silent, info: silent, warn: silent, error: silent };
/** Writes warnings and errors to stderr, and drops the other levels. */
export const defaultLogger: Logger = { ...silentLogger, warn: toStderr, error: toStderr };

const REPEAT_WARNING_MS = 60_000;

/** Logs a warning, unless one with the same `subject` was logged within the last minute. */
export type ThrottledWarning = (subject: string, fields: Record<string, unknown>, message: string) => void;

/** Returns a function for warning of a lasting condition, such as an outage, without flooding the log. */
export function throttledWarning(logger: Logger): ThrottledWarning {
  const warnedAt = new Map<string, number>();
  return (subject, fields, message) => {
    if (performance.now() - (warnedAt.get(subject) ?? -Infinity) < REPEAT_WARNING_MS) return;
    warnedAt.set(subject, performance.now());
    logger.warn(fields, message);
  };
}
