// Warns when a task is defined with a schema that demands a value that JSON cannot carry, such as `z.date()` in an
// input. This is not an error, of the compiler or at run time, because such a task can work: an optional field may
// never be given, and a middleware may convert the output.
import { isMainThread } from 'node:worker_threads';
import { joinPath } from './json.js';
import { partsOf, type SchemaSide } from './schema-parts.js';
import type { Schema } from './schema.js';

/** What to use in place of each type that JSON lacks. */
const ADVICE = new Map([
  ['Date', 'Accept its ISO string, for example with z.coerce.date().'],
  ['BigInt', 'Use a string.'],
  ['Map', 'Use a plain object or an array.'],
  ['Set', 'Use an array.'],
  ['Buffer', 'Use a base64 string.'],
  ['Uint8Array', 'Use a base64 string.'],
]);

/** A part of a schema whose type JSON cannot carry. */
interface NonJsonField {
  /** The way to the part, such as `.items[].at`. It is empty for the schema itself. */
  readonly path: string;
  readonly type: string;
}

const warned = new Set<string>();

/** Emits a process warning for each such field of a task's schema, unless this process has already done so. */
export function warnOfNonJsonFields(taskName: string, schema: Schema | undefined, side: SchemaSide): void {
  // A thread defines the tasks of its module again, after the main thread has warned of them.
  if (!schema || !isMainThread) return;
  let fields: NonJsonField[];
  try {
    fields = nonJsonFields(schema, side, new Set());
  } catch {
    // A schema whose layout is not the expected one must still define its task.
    return;
  }
  for (const { path, type } of fields) {
    const problem =
      side === 'input'
        ? `must be a ${type}, but an input arrives as JSON, so no ${type} can pass`
        : `is a ${type}, which JSON cannot hold, so returning one fails the task`;
    const message = `In the task ${JSON.stringify(taskName)}, ${side}${path} ${problem}. ${ADVICE.get(type)}`;
    if (!warned.has(message)) process.emitWarning(message, 'MillraceWarning');
    warned.add(message);
  }
}

/** `clean` holds the schemas that are being searched or have no such field, so that none is searched in vain twice. */
function nonJsonFields(schema: unknown, side: SchemaSide, clean: Set<unknown>): NonJsonField[] {
  if (clean.has(schema)) return [];
  const { type, fields = {}, item, all = [], options = [] } = partsOf(schema, side);
  // A `Date` in an output is sent as its ISO string.
  if (type) return ADVICE.has(type) && !(type === 'Date' && side === 'output') ? [{ path: '', type }] : [];

  clean.add(schema);
  const within = (part: unknown, step = ''): NonJsonField[] =>
    nonJsonFields(part, side, clean).map((field) => ({ ...field, path: step + field.path }));
  const found = [...within(item, '[]'), ...all.flatMap((part) => within(part))];
  for (const key of Object.keys(fields)) {
    // A field that is a getter is left out, because it may refer to a schema that does not exist yet.
    const field: unknown = Object.getOwnPropertyDescriptor(fields, key)!.value;
    found.push(...within(field, joinPath('', [Array.isArray(fields) ? Number(key) : key])));
  }
  // A union such as "a date or a string" is a way to accept a `Date` from the producer, so one good option is enough.
  const ofOptions = options
    .filter((option) => !['null', 'undefined'].includes(partsOf(option, side).type ?? ''))
    .map((option) => within(option));
  if (ofOptions.every((ofOption) => ofOption.length > 0)) found.push(...ofOptions.flat());
  if (found.length > 0) clean.delete(schema);
  return found;
}
