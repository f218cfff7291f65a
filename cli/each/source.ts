import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import type { Backend } from '../../src/core/backend.js';
import { checkInteger, checkName, optional } from '../../src/core/checks.js';
import { ignore } from '../../src/core/errors.js';
import { parsePushSettings } from '../../src/core/push-options.js';
import type { JsonSchema } from '../../src/core/schema.js';
import { schemaOf } from '../../src/flow/input-check.js';
import { inUserTerms, wrongCall } from '../failure.js';
import { pushLabels, pushOptionsOf, type PushFlags } from '../input/push-flags.js';
import { cannotRead, textOf } from '../input/read-text.js';
import { rowsOf } from '../input/rows/rows.js';
import type { EachFlags } from './flags.js';
import { specMaker, type RowSpec } from './specs.js';

/** A batch is small enough to be one request and one commit, so it goes in whole or not at all. */
const BATCH_ROWS = 990;
const BATCH_LENGTH = 256 * 1024;

export interface Source {
  readonly name: string;
  /** False for a pipe. */
  readonly canBeReadTwice: boolean;
  /** The rows before a bad one come first. An abort is the end of the input. */
  batches(note: (text: string) => void, signal: AbortSignal): AsyncGenerator<RowSpec[]>;
}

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

export async function openSource(
  backend: Backend,
  type: string,
  flags: EachFlags & PushFlags,
  maxValueBytes: number,
): Promise<Source> {
  const { each: path, format, decimal, idField, keyField, check } = flags;
  const { id, ...given } = pushOptionsOf(flags);
  const settings = await inUserTerms(pushLabels('options'), () => parsePushSettings(given));
  const headerLine = optional(flags.headerLine, (line) => checkInteger(line, '--header-line', 0));
  const delimiter = flags.delimiter?.replace(/^(\\t|tab)$/, '\t');
  if (delimiter !== undefined && !/^[^"\n]$/u.test(delimiter))
    throw wrongCall('--delimiter must be one character, or tab.');
  const name = path === '-' ? 'stdin' : path!;
  const stats =
    path === '-'
      ? undefined
      : await stat(name).catch((error: unknown) => Promise.reject(cannotRead(name, error)));
  const open = (): Readable => (path === '-' ? process.stdin : createReadStream(name));
  const schema = await announcedSchema(backend, checkName(type, 'type'), settings.version);
  const shared = { name, allowsLongIntegers: !check };
  const specOptions = {
    ...shared,
    type,
    settings,
    maxValueBytes,
    id: optional(id, (prefix) => checkName(prefix, '--id')),
    idField,
    keyField,
    schema: check && schema ? await schemaOf(schema) : undefined,
  };

  async function* batches(note: (text: string) => void, signal: AbortSignal): AsyncGenerator<RowSpec[]> {
    const [source, specOf] = [open().on('error', ignore), specMaker(specOptions)];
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
              if ((length += rows[next]!.json.length) > BATCH_LENGTH && batch.length > 0) break;
              batch.push(specOf(rows[next]!));
            }
          } finally {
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
