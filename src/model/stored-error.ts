// Keeps the error of a durable step as data. A handler gets an error that is rebuilt from this data, also the first
// time, so that its `catch` takes the same branch in every replay.
import { isMillraceError, MillraceError, type ErrorCode } from './errors.js';
import { describeThrown } from './failure.js';
import { MAX_NOTE_BYTES } from './limits.js';
import { NonRetryableError, RetryAfterError } from './retry.js';

/** How many causes of an error are kept. */
const MAX_CAUSES = 4;
/** The properties that `StoredError` has places of their own for. */
const STANDARD_PROPERTIES = ['name', 'message', 'stack', 'cause'];

/** The classes that a rebuilt error belongs to if it has the class's name. An error of any other is a plain `Error`. */
const KNOWN_CLASSES = new Map<string, { prototype: Error }>(
  Object.entries({
    EvalError,
    RangeError,
    ReferenceError,
    SyntaxError,
    TypeError,
    URIError,
    MillraceError,
    NonRetryableError,
    RetryAfterError,
  }),
);

export interface StoredError {
  readonly name: string;
  readonly message: string;
  readonly stack?: string;
  /** The error's `code` and its own properties, as far as they are JSON and fit into 16 KiB together. */
  readonly fields?: Readonly<Record<string, unknown>>;
  readonly cause?: StoredError;
}

/** Turns any thrown value into data of bounded size. It never throws. */
export function toStoredError(thrown: unknown, causesLeft = MAX_CAUSES): StoredError {
  const { name, message, stack, cause } = describeThrown(thrown);
  const stored = { name, message, stack, fields: fieldsOf(thrown) };
  if (!cause || causesLeft === 0) return stored;
  return { ...stored, cause: toStoredError(readSafely(thrown, 'cause'), causesLeft - 1) };
}

export function fromStoredError({ name, message, stack, fields, cause }: StoredError): Error {
  const error = new Error(message, cause && { cause: fromStoredError(cause) });
  Object.setPrototypeOf(error, (KNOWN_CLASSES.get(name) ?? Error).prototype);
  const properties = { ...structuredClone(fields), name };
  // Unlike an assignment, this treats a field named `__proto__` as any other.
  Object.defineProperties(error, Object.getOwnPropertyDescriptors(properties));
  error.stack = stack ?? `${name}: ${message}`;
  return error;
}

/** Marks an error so that neither a step nor its task is retried for it. */
export function withoutRetry<T extends Error>(error: T): T {
  return Object.assign(error, { retryAdvice: { retry: false } });
}

/** Does for a stored error what `withoutRetry` does for a thrown one. */
export function storedWithoutRetry(error: StoredError): StoredError {
  return { ...error, fields: { ...error.fields, retryAdvice: { retry: false } } };
}

/** Returns the data of a failure that Millrace itself has decided on. Its stack would say nothing to a user. */
export function storedSystemError(code: ErrorCode, message: string): StoredError {
  return { name: 'MillraceError', message, fields: { code } };
}

/** Returns the data of an error with which Millrace has refused something, and rethrows any other error. */
export function storedRefusal(error: unknown): StoredError {
  if (!isMillraceError(error)) throw error;
  return { ...toStoredError(error), stack: undefined };
}

function fieldsOf(thrown: unknown): Record<string, unknown> | undefined {
  if (typeof thrown !== 'object' || thrown === null) return undefined;
  const fields: [string, unknown][] = [];
  let room = MAX_NOTE_BYTES;
  // The first two come first so that no large field takes their room. A `DOMException` inherits its code.
  for (const key of new Set(['code', 'retryAdvice', ...keysOf(thrown)])) {
    const text = STANDARD_PROPERTIES.includes(key) ? undefined : jsonOf(readSafely(thrown, key));
    if (text === undefined || key.length + text.length > room) continue;
    room -= key.length + text.length;
    fields.push([key, JSON.parse(text)]);
  }
  return fields.length > 0 ? Object.fromEntries(fields) : undefined;
}

/** Returns what `read` returns, or undefined if it throws, as a getter, a proxy or a circular value can make it. */
function unlessThrown<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

const keysOf = (value: object): string[] => unlessThrown(() => Object.keys(value)) ?? [];
const jsonOf = (value: unknown): string | undefined => unlessThrown(() => JSON.stringify(value));

/** Reads a property of any thrown value. It never throws. */
export function readSafely(value: unknown, key: string): unknown {
  return unlessThrown(() => (value as Record<string, unknown> | undefined)?.[key]);
}
