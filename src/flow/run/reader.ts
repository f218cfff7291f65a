import type { TrailQuery } from '../../model/backend.js';
import { invalid } from '../../model/errors.js';
import type { FailedTry, NodeRecord, Visit } from '../../model/flow-data.js';
import { decodeJson, type JsonText } from '../../model/json.js';
import { DEFAULT_PAGE_SIZE } from '../../model/limits.js';
import { isFinal, type Page } from '../../model/record.js';
import type { FlowReader } from '../../queue/flow-hooks.js';
import type { TaskStore, StoredTask } from '../../store/store.js';
import { TABLES } from '../../store/tables.js';
import type { Clock } from '../../util/clock.js';
import { flowStateOf } from '../machine/scope.js';
import { jobAddressOf, cellKeys } from '../machine/state.js';
import { TransitionState, type RunView } from '../machine/transition-state.js';
import type { FlowListing } from './catalog.js';
import { describeNodes } from './describe-nodes.js';
import type { RunViews } from './run-view.js';

/**
 * Reads flows and runs straight from the store, outside any transaction, and changes nothing. Most of a run's state is
 * in its cells, which are the small values in the run's own table.
 */
export class RunReader implements FlowReader {
  readonly #store: TaskStore;
  readonly #clock: Clock;
  readonly #views: RunViews;

  constructor(store: TaskStore, clock: Clock, views: RunViews) {
    this.#store = store;
    this.#clock = clock;
    this.#views = views;
  }

  async flowsAmong(types: readonly string[]): Promise<Map<string, boolean>> {
    const entries = await this.#store.listEntries(TABLES.flows);
    const wanted = new Set(types);
    return new Map(
      entries
        .filter(({ key }) => wanted.has(key))
        .map(({ key, value }) => [key, (JSON.parse(value) as FlowListing).paused === true]),
    );
  }

  async nodesOf(run: StoredTask): Promise<Record<string, NodeRecord>> {
    return describeNodes(new TransitionState(await this.viewOf(run)), this.#store, isFinal(run.state));
  }

  async stateFor({ parent, job }: Pick<StoredTask, 'parent' | 'job'>): Promise<JsonText> {
    const [found] = job === undefined ? [] : await this.#store.read([parent!]);
    if (!found?.task.run) return '{}';
    const transitionState = new TransitionState(await this.viewOf(found.task));
    try {
      return JSON.stringify(
        await flowStateOf(transitionState, await transitionState.frameContext(jobAddressOf(job!)!.frame)),
      );
    } catch (error) {
      // A large state is a cell of its own, which is deleted when the state changes. That may have happened between two
      // of these reads. So if the run has changed meanwhile, the state is read again.
      const [again] = await this.#store.read([parent!]);
      if (again?.task.revision === found.task.revision) throw error;
      return this.stateFor({ parent, job });
    }
  }

  /**
   * Returns a page of the run's trail, which lists the visits to its nodes in order. The run is looked up with
   * `findRun` only after the cursor has passed its check, so that a bad cursor is reported first.
   */
  async trail(
    { limit = DEFAULT_PAGE_SIZE, cursor }: TrailQuery,
    findRun: () => Promise<StoredTask>,
  ): Promise<Page<Visit>> {
    if (cursor && !/^\d{1,15}$/.test(cursor))
      throw invalid('query.cursor', 'is not a cursor that trail returned.');
    const run = await findRun();
    const from = Number(cursor ?? 0);
    const to = Math.min(from + limit, run.run!.visits);
    const positions = Array.from({ length: Math.max(0, to - from) }, (_, offset) => from + offset);
    const texts = await this.#read(run, [
      ...positions.map(cellKeys.visit),
      ...positions.map(cellKeys.failedTries),
    ]);
    const items = positions.flatMap((_, offset): Visit | [] => {
      const visit = decodeJson(texts[offset]) as Visit | undefined;
      const failures = decodeJson(texts[positions.length + offset]) as FailedTry[] | undefined;
      return visit && failures ? { ...visit, failures } : (visit ?? []);
    });
    return { items, cursor: to < run.run!.visits ? String(to) : undefined };
  }

  viewOf(run: StoredTask): Promise<RunView> {
    return this.#views.of(run, (cells) => this.#read(run, cells), this.#clock.now());
  }

  async #read({ table }: StoredTask, cells: readonly string[]): Promise<(string | undefined)[]> {
    const entries = await this.#store.readEntries(cells.map((key) => ({ table: table!, key })));
    return entries.map((entry) => entry?.value);
  }
}
