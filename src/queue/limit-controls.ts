import { invalid } from '../model/errors.js';
import {
  DEFAULT_LISTED_GROUPS,
  overridden,
  type GroupQuery,
  type GroupStats,
  type LimitRecord,
  type LimitSettings,
  type LimitTarget,
} from '../model/task-limits.js';
import type { ClaimingStore } from '../store/claims.js';
import { TABLES } from '../store/tables.js';
import { groupAddress, groupAt, parseEntry, type GroupSettings } from '../store/type-limits.js';
import type { Clock } from '../util/clock.js';
import { compareText } from '../util/collections.js';
import { msWaited } from './activity.js';
import { FleetChange } from './fleet-limits.js';
import type { FlowReader } from './flow-hooks.js';
import { LIMIT_SOURCES, LimitSources } from './limit-sources.js';
import type { TransactionRunner } from './transaction-runner.js';

/** Serves `setLimits`, `limits`, `groups`, and the pauses of single groups. */
export class LimitControls {
  readonly #transactions: TransactionRunner;
  readonly #store: ClaimingStore;
  readonly #clock: Clock;
  readonly #flows: FlowReader;

  constructor(transactions: TransactionRunner, store: ClaimingStore, clock: Clock, flows: FlowReader) {
    this.#transactions = transactions;
    this.#store = store;
    this.#clock = clock;
    this.#flows = flows;
  }

  async set(target: LimitTarget, settings: LimitSettings | undefined): Promise<void> {
    if ('type' in target && settings) await this.#refuseFlow(target.type);
    if ('type' in target && target.group !== undefined)
      return this.#changeGroup(target.type, target.group, ({ paused }) => ({ ...settings, paused }));
    await this.#transactions.run(async (tx) => {
      const fleet = await FleetChange.begin(tx, this.#store);
      fleet.sources.override(target, settings);
      await fleet.finish();
    });
  }

  async setGroupPaused(type: string, group: string, paused: boolean): Promise<void> {
    if (paused) await this.#refuseFlow(type);
    await this.#changeGroup(type, group, (settings) => ({ ...settings, paused: paused || undefined }));
  }

  async list(): Promise<LimitRecord[]> {
    const [[stored], entries] = await Promise.all([
      this.#store.readEntries([LIMIT_SOURCES]),
      this.#store.listEntries(TABLES.groups),
    ]);
    const records = new LimitSources(stored?.value).records();
    const byType = new Map(records.map((record) => [record.type, record]));
    const ofGroups = entries
      .map((entry) => {
        const { type, group } = groupAt(entry);
        const { paused = false, ...own } = JSON.parse(entry.value) as GroupSettings;
        const ofType = byType.get(type);
        const effective = { ...overridden(ofType?.effective.groups, own), weight: own.weight ?? 1 };
        const override = Object.keys(own).length > 0 ? own : undefined;
        return { type, group, declared: ofType?.declared.groups ?? {}, override, effective, paused };
      })
      .sort((a, b) => compareText(a.type, b.type) || compareText(a.group, b.group));
    // The trip through JSON drops the fields that are undefined, at every depth.
    return JSON.parse(JSON.stringify([...records, ...ofGroups])) as LimitRecord[];
  }

  async largestGroups({ type: wanted, limit = DEFAULT_LISTED_GROUPS }: GroupQuery): Promise<GroupStats[]> {
    const store = this.#store;
    const types =
      wanted === undefined
        ? Array.from(await store.counts()).flatMap(([type, { queued }]) => (queued > 0 ? type : []))
        : [wanted];
    const found = [];
    // The types are read one after another, so that the store serves other calls in between.
    for (const type of types)
      for (const backlog of await store.largestGroups(type, limit)) found.push({ type, ...backlog });
    const largest = found
      .sort((a, b) => b.queued - a.queued || compareText(a.type, b.type) || compareText(a.group, b.group))
      .slice(0, limit);
    if (largest.length === 0) return [];
    const [firsts, settings] = await Promise.all([
      store.read(largest.flatMap(({ firstIds }) => firstIds)),
      store.readEntries(largest.map(({ type, group }) => groupAddress('groups', type, group))),
    ]);
    const now = this.#clock.now();
    const waits = new Map(
      firsts.flatMap((first) => (first ? [[first.task.id, msWaited(first.task, now)]] : [])),
    );
    return largest.map(({ firstIds, ...backlog }, index) => ({
      ...backlog,
      oldestWaitMs: firstIds.reduce((longest, id) => Math.max(longest, waits.get(id) ?? 0), 0),
      paused: parseEntry<GroupSettings>(settings[index]?.value)?.paused === true,
    }));
  }

  /** Rewrites a group's settings, and deletes their entry if none is left. */
  #changeGroup(
    type: string,
    group: string,
    change: (settings: GroupSettings) => GroupSettings,
  ): Promise<void> {
    const address = groupAddress('groups', type, group);
    return this.#transactions.run(async (tx) => {
      await tx.loadEntries([address]);
      const value = JSON.stringify(change(parseEntry(tx.entry(address).value) ?? {}));
      tx.setEntry(address, value === '{}' ? undefined : value);
    });
  }

  async #refuseFlow(type: string): Promise<void> {
    if (!(await this.#flows.flowsAmong([type])).has(type)) return;
    const advice = 'Name the task types of its nodes, whose tasks inherit the group of their run.';
    throw invalid(
      'target.type',
      `names the flow ${type}, whose runs take no turns and have no limits. ${advice}`,
    );
  }
}
