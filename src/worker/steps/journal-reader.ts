// Reads a task's journal for the worker that holds the task.
import type { Backend } from '../../model/backend.js';
import { isMillraceError } from '../../model/errors.js';
import { storedRefusal } from '../../model/stored-error.js';
import {
  decodeInboxItem,
  inboxAmong,
  inboxKey,
  isWhole,
  stepsAmong,
  type InboxItem,
  type StoredStep,
} from '../../queue/journal/entries.js';
import type { StoredTask, TaskStore } from '../../store/store.js';

export interface JournalSource {
  readonly store: TaskStore;
  readonly backend: Pick<Backend, 'wait'>;
}

/** Reads the whole journal in one call to the store. Resolves with undefined if the store has lost it. */
export async function readJournal(
  source: JournalSource,
  { table }: StoredTask,
): Promise<{ steps: StoredStep[]; inbox: InboxItem[] } | undefined> {
  const entries = await source.store.listEntries(table!);
  if (!isWhole(entries)) return undefined;
  return { steps: stepsAmong(entries), inbox: await withOutputs(source, inboxAmong(entries)) };
}

/** Reads the inbox's items from the number `from` on, as far as the record counts them, unless some are lost. */
export async function readInbox(
  source: JournalSource,
  task: StoredTask,
  from: number,
): Promise<InboxItem[] | undefined> {
  const addresses = Array.from({ length: task.journal!.received! - from }, (_, offset) => ({
    table: task.table!,
    key: inboxKey(from + offset),
  }));
  const entries = await source.store.readEntries(addresses);
  const items = entries.flatMap((entry) => (entry ? decodeInboxItem(entry.value) : []));
  return items.length === addresses.length ? withOutputs(source, items) : undefined;
}

/** Fetches the outputs that are not in their items. An output that is gone becomes the step's error. */
function withOutputs({ backend }: JournalSource, items: InboxItem[]): InboxItem[] | Promise<InboxItem[]> {
  const complete = async (item: InboxItem): Promise<InboxItem> => {
    if (!item.hasOutputApart) return item;
    try {
      return { ...item, outputJson: (await backend.wait(item.task!)).outputJson };
    } catch (error) {
      if (!isMillraceError(error, 'NOT_FOUND')) throw error;
      return { ...item, error: storedRefusal(error) };
    }
  };
  return items.some(({ hasOutputApart }) => hasOutputApart) ? Promise.all(items.map(complete)) : items;
}
