// Turns the file of `push --each` into batches of checked tasks. cli/input/rows/ parses the file, and specs.ts makes
// a task of each row.
import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import {
  checkInteger,
  checkName,
  ignore,
  optional,
  type Backend,
  type JsonSchema,
} from '../../src/for-cli/basics.js';
import { validatorFromJsonSchema } from '../../src/for-cli/schemas.js';
import { usageError } from '../failure.js';
import type { PushFlags } from '../input/push-flags.js';
import { cannotRead, textOf } from '../input/read-text.js';
import { rowsOf } from '../input/rows/rows.js';
import type { EachFlags } from './flags.js';
import { rowSettingsMaker } from './row-settings.js';
import { specMaker, type RowSpec } from './specs.js';

/** A batch is kept small enough for one request and one commit, so the queue stores all of it or none of it. */
const BATCH_ROWS = 990;
/** The most characters of JSON in a batch. A row that is longer than this makes a batch by itself. */
const BATCH_LENGTH = 256 * 1024;

export interface RowSource {
  /** The file's path, or `stdin`. */
  readonly name: string;
  /** False for stdin and for a named pipe. */
  readonly canBeReadTwice: boolean;
  /**
   * Reads the input from its start. At a bad row, it yields the rows before that one and then throws. Aborting
   * `signal` ends the input without an error. `note` is told of guesses about the file's encoding and layout.
   */
  batches(note: (text: string) => void, signal: AbortSignal): AsyncGenerator<RowSpec[]>;
}

/** Returns the input schema of the published flow with this name, or else the one that a worker has announced. */
async function announcedSchema(
  backend: Backend,
  type: string,
  version: number | undefined,
): Promise<JsonSchema | undefined> {
  const [types, flows] = await Promise.all([backend.types(), backend.flows()]);
  const latest = flows.find(({ name }) => name === type);
  const flow = latest && version !== undefined ? (await backend.flows(type))[version - 1] : latest;
  return flow ? flow.definition.input : types.find((info) => info.type === type)?.inputSchema;
}

export async function openRowSource(
  backend: Backend,
  type: string,
  flags: EachFlags & PushFlags,
  maxValueBytes: number,
): Promise<RowSource> {
  const { each: path, format, decimal, id, idField, check } = flags;
  const settingsOf = await rowSettingsMaker(flags);
  const headerLine = optional(flags.headerLine, (line) => checkInteger(line, '--header-line', 0));
  const delimiter = flags.delimiter?.replace(/^(\\t|tab)$/, '\t');
  if (delimiter !== undefined && !/^[^"\n]$/u.test(delimiter))
    throw usageError('--delimiter must be one character, or tab.');
  const name = path === '-' ? 'stdin' : path!;
  const stats =
    path === '-'
      ? undefined
      : await stat(name).catch((error: unknown) => Promise.reject(cannotRead(name, error)));
  const open = (): Readable => (path === '-' ? process.stdin : createReadStream(name));
  const schema = await announcedSchema(backend, checkName(type, 'type'), flags.flowVersion);
  const shared = { name, allowsLongIntegers: !check };
  const specOptions = {
    ...shared,
    type,
    settingsOf,
    maxValueBytes,
    id: optional(id, (prefix) => checkName(prefix, '--id')),
    idField,
    schema: check && schema ? await validatorFromJsonSchema(schema) : undefined,
  };

  async function* batches(note: (text: string) => void, signal: AbortSignal): AsyncGenerator<RowSpec[]> {
    const source = open().on('error', ignore);
    const specOf = specMaker(specOptions);
    signal.addEventListener('abort', () => source.destroy());
    const rowOptions = {
      ...shared,
      format,
      decimal,
      delimiter,
      headerLine,
      schema,
      maxLength: maxValueBytes,
      note,
    };
    try {
      for await (const rows of rowsOf(textOf(source, name, Infinity, note), rowOptions)) {
        for (let next = 0; next < rows.length && !signal.aborted;) {
          const batch: RowSpec[] = [];
          try {
            for (let length = 0; next < rows.length && batch.length < BATCH_ROWS; next++) {
              length += rows[next]!.json.length;
              if (length > BATCH_LENGTH && batch.length > 0) break;
              batch.push(specOf(rows[next]!));
            }
          } finally {
            // This also runs when a row is refused, so the rows before it are still yielded.
            if (batch.length > 0) yield batch;
          }
        }
      }
    } catch (error) {
      if (!signal.aborted) throw error;
    } finally {
      source.destroy();
    }
  }
  return { name, canBeReadTwice: stats !== undefined && (stats.isFile() || stats.isDirectory()), batches };
}
