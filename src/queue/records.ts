// Serves `get` and `list`.
import type { ListQuery } from '../model/backend.js';
import { invalid, isMillraceError } from '../model/errors.js';
import { DEFAULT_PAGE_SIZE } from '../model/limits.js';
import type { Page, RawRecord } from '../model/record.js';
import type { Position, TaskStore, StoredTask, TaskValues } from '../store/store.js';
import type { Clock } from '../util/clock.js';
import type { FlowReader } from './flow-hooks.js';
import { describeSteps } from './journal/describe-steps.js';
import { isPastRetention } from './lifecycle.js';
import { hasNotesTable, readNotes } from './notes.js';
import type { Outputs } from './outputs.js';
import { toRawRecord } from './raw-record.js';

/** A page of `list` ends once its records reach this many characters, so that it always fits a gRPC message. */
const MAX_PAGE_LENGTH = 4 * 1024 * 1024;
/** How many whole records are read in one call. It is small because an output's size is unknown until it is read. */
export const RECORDS_PER_READ = 25;

/** Returns roughly how many characters the record takes as JSON. */
function approximateLengthOf(record: RawRecord): number {
  const { inputJson, outputJson, ...rest } = record;
  return inputJson.length + (outputJson?.length ?? 0) + JSON.stringify(rest).length;
}

/** Reads whole records: a task with its input, output and log lines, and a run with its nodes. */
export class RecordReader {
  readonly #store: TaskStore;
  readonly #outputs: Outputs;
  readonly #clock: Clock;
  readonly #flows: FlowReader;

  constructor(store: TaskStore, outputs: Outputs, clock: Clock, flows: FlowReader) {
    this.#flows = flows;
    this.#store = store;
    this.#outputs = outputs;
    this.#clock = clock;
  }

  async get(id: string): Promise<RawRecord | undefined> {
    const [found] = await this.#store.read([id], 'all');
    return found && !isPastRetention(found.task, this.#clock.now())
      ? this.toFullRecord(found, true)
      : undefined;
  }

  async list({ type, state, limit = DEFAULT_PAGE_SIZE, cursor }: ListQuery): Promise<Page<RawRecord>> {
    const after = cursor ? decodeCursor(cursor) : undefined;
    // The one extra position shows whether another page follows.
    const positions = await this.#store.list({ type, state, after, limit: limit + 1 });
    const count = Math.min(limit, positions.length);
    const items: RawRecord[] = [];
    let length = 0;
    let read = 0;
    while (read < count && length < MAX_PAGE_LENGTH) {
      const ids = positions.slice(read, Math.min(read + RECORDS_PER_READ, count)).map(({ id }) => id);
      for (const found of await this.#store.read(ids, 'all')) {
        if (length >= MAX_PAGE_LENGTH) break;
        read++;
        // The task may have changed its state, or have been deleted, since the index was read.
        if (!found || (state && found.task.state !== state) || isPastRetention(found.task, this.#clock.now()))
          continue;
        const record = await this.toFullRecord(found);
        items.push(record);
        length += approximateLengthOf(record);
      }
    }
    return { items, cursor: read < positions.length ? encodeCursor(positions[read - 1]!) : undefined };
  }

  /**
   * Adds the parts of a record that are stored apart from it: an output in the user's `results` store, the notes of a
   * running attempt and, if `withParts` is set, the nodes of a run or the steps of a task. An output that the `results`
   * store has dropped, or that this process has no such store for, is left out, so that the rest can still be seen.
   */
  async toFullRecord(found: TaskValues, withParts = false): Promise<RawRecord> {
    const outputJson = await this.#outputs.resolve(found).catch((error: unknown) => {
      if (isMillraceError(error, 'NOT_FOUND') || !this.#outputs.areExternal) return undefined;
      throw error;
    });
    const task = hasNotesTable(found.task) ? await this.#withNotes(found.task) : found.task;
    const record = toRawRecord(task, found.inputJson, outputJson);
    if (withParts && task.run) record.nodes = await this.#flows.nodesOf(task);
    if (withParts && task.journal?.hasSteps)
      record.steps = describeSteps(task, await this.#store.listEntries(task.table!));
    return record;
  }

  /** Adds the log lines, children and progress that a running attempt keeps in a table (see `notes.ts`). */
  async #withNotes(task: StoredTask): Promise<StoredTask> {
    const notes = await readNotes(task, async (keys) => {
      const entries = await this.#store.readEntries(keys.map((key) => ({ table: task.table!, key })));
      return entries.map((entry) => entry?.value);
    });
    if (notes) return { ...task, ...notes };
    // The table is empty. The attempt may have ended since the record was read, which moves the notes onto the record.
    // So the record is read again.
    const later = (await this.#store.read([task.id]))[0]?.task;
    if (!later || (later.table === task.table && hasNotesTable(later))) return task;
    const { logs, children, progressJson } = hasNotesTable(later) ? await this.#withNotes(later) : later;
    return { ...task, logs, children, progressJson: task.progressJson ?? progressJson };
  }
}

function encodeCursor({ order, id }: Position): string {
  return Buffer.from(`${order}:${id}`).toString('base64url');
}

function decodeCursor(cursor: string): Position {
  const [, order, id] = /^(\d{1,16}):(.+)$/s.exec(Buffer.from(cursor, 'base64url').toString()) ?? [];
  if (id === undefined) throw invalid('query.cursor', 'is not a cursor that list returned.');
  return { order: Number(order), id };
}
