import type { Store, TaskState } from 'millrace';

type Commit = Parameters<Store['commit']>[0];
type Values = NonNullable<Awaited<ReturnType<Store['read']>>[number]>;
type Entry = Awaited<ReturnType<Store['listEntries']>>[number];
type Listener = Parameters<Store['subscribe']>[1];

const jsonCopy = <T>(value: T): T => value && JSON.parse(JSON.stringify(value));
const keyOf = ({ table, key }: { table: string; key: string }) => JSON.stringify([table, key]);

/**
 * A store as a user could write it, from the public types alone. It keeps JSON copies of the records, as a store
 * outside the process would. It ignores the topics of subscriptions, and tells every listener of every change. The
 * conformance tests run queues on it.
 */
export function plainStore(): Store {
  const tasks = new Map<string, Values>();
  const entries = new Map<string, Entry>();
  const heldUntil = new WeakMap<object, number>();
  const listeners = new Set<{ listener: Listener }>();
  const listed = (state?: TaskState) =>
    Array.from(tasks.values(), ({ task }) => task)
      .filter((task) => !task.hidden && (state ?? task.state) === task.state)
      .sort((a, b) => b.order - a.order);

  function write({ id, before, after, inputJson, outputJson }: Commit['tasks'][number]) {
    for (const [entryKey, { table }] of entries)
      if (table === before?.table && table !== after?.table) entries.delete(entryKey);
    if (!after) return void tasks.delete(id);
    const old = tasks.get(id);
    const output = after.state === 'succeeded' ? (outputJson ?? old?.outputJson) : undefined;
    tasks.set(id, jsonCopy({ task: after, inputJson: inputJson ?? old?.inputJson, outputJson: output }));
  }

  return {
    async commit({ revision, tasks: writes, entries: entryWrites }) {
      if (writes.some(({ id, before }) => tasks.get(id)?.task.revision !== before?.revision)) return false;
      for (const { expect, ...address } of entryWrites)
        if (expect !== undefined && expect !== (entries.get(keyOf(address))?.revision ?? null)) return false;
      writes.forEach(write);
      for (const { table, key, value, dueAt } of entryWrites.filter(({ checkOnly }) => !checkOnly)) {
        if (value === undefined) entries.delete(keyOf({ table, key }));
        else entries.set(keyOf({ table, key }), { table, key, value, dueAt, revision });
      }
      const changes = writes.filter(({ after, quiet }) => after && !quiet).map(({ id }) => tasks.get(id)!);
      for (const { listener } of listeners) listener.changed(changes);
      return true;
    },
    read: async (ids) => ids.map((id) => jsonCopy(tasks.get(id))),
    list: async ({ type, state, after, limit }) =>
      listed(state)
        .filter((task) => (type ?? task.type) === task.type && task.order < (after?.order ?? Infinity))
        .slice(0, limit),
    async counts() {
      const counts = new Map<string, Record<TaskState, number>>();
      const none = { scheduled: 0, queued: 0, running: 0, waiting: 0, succeeded: 0, failed: 0, cancelled: 0 };
      for (const { type, state } of listed())
        counts.set(type, counts.get(type) ?? { ...none }).get(type)![state]++;
      return counts;
    },
    oldest: async (state) => new Map(listed(state).map(({ type, id }) => [type, id])),
    readEntries: async (addresses) => addresses.map((address) => entries.get(keyOf(address))),
    listEntries: async (table) => [...entries.values()].filter((entry) => entry.table === table),
    async takeDue(now, holdUntil, limit) {
      const timeOf = (item: { dueAt?: number }) => heldUntil.get(item) ?? item.dueAt!;
      const timed = [...Array.from(tasks.values(), ({ task }) => task), ...entries.values()]
        .filter(({ dueAt }) => dueAt !== undefined)
        .sort((a, b) => timeOf(a) - timeOf(b));
      const due = timed.filter((item) => timeOf(item) <= now).slice(0, limit);
      for (const item of due) heldUntil.set(item, holdUntil);
      return {
        tasks: due.flatMap((item) => ('id' in item ? [item.id] : [])),
        entries: due.flatMap((item) => ('id' in item ? [] : [item])),
        nextAt: timed.length > 0 ? Math.min(...timed.map(timeOf)) : undefined,
      };
    },
    subscribe(_topic, listener) {
      const subscription = { listener, close: () => void listeners.delete(subscription) };
      listeners.add(subscription);
      return subscription;
    },
    isReady: () => true,
    async close() {},
  };
}
