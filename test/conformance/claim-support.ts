// What the tests of claims share. They run on each of `STORE_KINDS`, where `adapted` is a user's own store behind
// `ClaimAdapter`.

import { randomUUID } from 'node:crypto';
import { expect, onTestFinished } from 'vitest';
import { ClaimAdapter } from '#internal/store/claim-adapter.js';
import type { ClaimingStore, ClaimRequest, TypeClaim, TypeRequest } from '#internal/store/claims.js';
import { MemoryStore } from '#internal/store/memory-store.js';
import { RedisStore } from '#internal/store/redis-store.js';
import type { Commit, EntryWrite, TaskStore, StoredTask, TaskWrite } from '#internal/store/store.js';
import { limitAddress, type LimitKind } from '#internal/store/type-limits.js';
import { randomText } from '#internal/util/ids.js';
import { redisAccess } from '../support/backends.js';
import { plainStore } from '../types/plain-store.js';

export const STORE_KINDS = ['memory', 'redis', 'adapted'] as const;
export type StoreKind = (typeof STORE_KINDS)[number];

/** The time of every claim. It is close to the real time, because Redis times rate limits by its own clock. */
export const NOW = Date.now();
export const HOUR = 3_600_000;
/** The fields that end a running task. */
export const ENDED = { state: 'succeeded', pack: undefined, finishedAt: NOW } as const;
const CREATED_AT = NOW - 60_000;

export type Fields = Partial<StoredTask> & { id: string; [unknown: string]: unknown };

/** A commit's writes without its revision. */
export interface Writes {
  tasks?: TaskWrite[];
  entries?: EntryWrite[];
}

export const inputOf = (id: string) => JSON.stringify(`input of ${id}`);
export const idsOf = ({ tasks }: TypeClaim) => tasks.map(({ task }) => task.id);

/** Returns the write of one of a type's limit entries. Without a value, the write deletes the entry. */
export function limitEntry(kind: LimitKind, value?: unknown, type = 't'): EntryWrite {
  return { ...limitAddress(kind, type), value: JSON.stringify(value) };
}

/** Creates an empty store, and returns a function that connects to it. Each call stands for one more process. */
export function sharedStore(kind: StoreKind, url: string): () => Promise<StoreDriver> {
  const [namespace, memory, plain] = [randomUUID(), new MemoryStore(), plainStore() as TaskStore];
  const connect = {
    memory: async () => memory,
    redis: async () => new RedisStore(await redisAccess(url, namespace)),
    adapted: async () => new ClaimAdapter(plain),
  }[kind];
  return async () => {
    const store = await connect();
    onTestFinished(() => store.close());
    return new StoreDriver(store);
  };
}

/** Fills in the parts of records, commits and claims that a test does not care about. */
export class StoreDriver {
  #added = 0;

  constructor(readonly store: ClaimingStore) {}

  /** Returns the write of a new task. By default the task is queued, has the type `t` and is the newest so far. */
  push(fields: Fields | string): TaskWrite {
    const given = typeof fields === 'string' ? { id: fields } : fields;
    const order = CREATED_AT * 1000 + this.#added++;
    const base = {
      type: 't',
      state: 'queued',
      revision: '',
      order,
      createdAt: CREATED_AT,
      attempts: 0,
    } as const;
    return { id: given.id, after: { ...base, ...given }, inputJson: inputOf(given.id) };
  }

  /** Returns the write that changes the given fields of a task's present record. */
  async changing(id: string, fields: Partial<StoredTask>): Promise<TaskWrite> {
    const before = await this.get(id);
    return { id, before, after: { ...before, ...fields } };
  }

  async get(id: string): Promise<StoredTask> {
    return (await this.store.read([id]))[0]!.task;
  }

  async commit(writes: Writes): Promise<void> {
    expect(await this.store.commit(commitOf(writes))).toBe(true);
  }

  add(...tasks: (Fields | string)[]): Promise<void> {
    return this.commit({ tasks: tasks.map((each) => this.push(each)) });
  }

  async change(id: string, fields: Partial<StoredTask>): Promise<void> {
    await this.commit({ tasks: [await this.changing(id, fields)] });
  }

  set(kind: LimitKind, value?: unknown, type?: string): Promise<void> {
    return this.commit({ entries: [limitEntry(kind, value, type)] });
  }

  /** Commits `writes` and claims tasks of the given types. Resolves with undefined if the commit conflicts. */
  async claimTypes(types: TypeRequest[], request: Partial<ClaimRequest> = {}, writes: Writes = {}) {
    const result = await this.store.commitAndClaim(commitOf(writes), {
      token: 'token',
      revision: randomText(8),
      worker: 'worker',
      now: NOW,
      suspectAfter: 2,
      max: 1000,
      maxInputLength: 1_000_000,
      types,
      ...request,
    });
    if (result?.failure) throw result.failure;
    return result?.types;
  }

  /** Claims up to 100 tasks of the type `t`, unless `wanted` says otherwise. */
  async claim(wanted: Partial<TypeRequest> = {}, request?: Partial<ClaimRequest>, writes?: Writes) {
    return (await this.claimTypes([{ type: 't', max: 100, ...wanted }], request, writes))![0];
  }

  /**
   * Claims as `claim` does, and resolves with the ids and the reason for the stop as one text, such as `a b (more)`.
   */
  async take(...args: Parameters<StoreDriver['claim']>): Promise<string> {
    return summaryOf(await this.claim(...args));
  }
}

export function summaryOf(claim: TypeClaim): string {
  return [...idsOf(claim), `(${claim.stop})`].join(' ');
}

function commitOf({ tasks = [], entries = [] }: Writes): Commit {
  const revision = randomText(8);
  const stamp = (write: TaskWrite) => ({ ...write, after: write.after && { ...write.after, revision } });
  return { revision, tasks: tasks.map(stamp), entries };
}
