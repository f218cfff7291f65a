import type { PushSpec, TrailQuery } from '../../model/backend.js';
import { MillraceError } from '../../model/errors.js';
import type { FlowInfo, FlowSource, Publication, Visit } from '../../model/flow-data.js';
import type { FlowCheck, FlowGraphs } from '../../model/flow-graph.js';
import type { Page } from '../../model/record.js';
import type { Engine } from '../../queue/engine.js';
import { convertToRun } from '../../queue/lifecycle.js';
import type { StoredTask } from '../../store/store.js';
import { graphsOf } from '../check/plan-graph.js';
import type { Plan } from '../parse/plan.js';
import { admit } from './admission.js';
import { listingAddress, type FlowCatalog, type FlowListing } from './catalog.js';
import { DeferredRuns } from './deferred-runs.js';
import type { FlowParts } from './parts.js';
import { check, publish, runDraft, type PublisherParts } from './publisher.js';
import { checkNotEnded, forwardSignals, sendSignal, type Signal } from './signals.js';

/**
 * Serves the calls that concern flows and runs: publishing, checking, pausing, signalling and inspecting them.
 * `open-engine.ts` joins these calls with the engine's into one `Backend`.
 */
export class Flows {
  readonly #engine: Engine;
  readonly #parts: FlowParts;
  readonly #catalog: FlowCatalog;
  readonly #deferred: DeferredRuns;
  readonly #publisher: PublisherParts;
  readonly #closing = new AbortController();

  constructor(engine: Engine, parts: FlowParts) {
    this.#engine = engine;
    this.#parts = parts;
    this.#catalog = parts.catalog;
    this.#deferred = new DeferredRuns(engine, parts.driver, this.#closing.signal);
    this.#publisher = { engine, catalog: parts.catalog, closing: this.#closing.signal };
  }

  /** Whether this process is applying deferred events, which are those that wait for the sandbox. */
  get busy(): boolean {
    return this.#deferred.busy;
  }

  idle(): Promise<void> {
    return this.#deferred.idle();
  }

  /** Publishes a flow, and turns the tasks that were already pushed under its name into runs. */
  async publish(source: FlowSource): Promise<Publication> {
    const publication = await publish(this.#publisher, source);
    await this.#startWaiting(publication.name);
    return publication;
  }

  /** Returns the problems that `publish` would find in a definition, and its graph. It stores nothing. */
  check(text: string): Promise<FlowCheck> {
    return check(this.#publisher, text);
  }

  /** Starts a run of a definition that is not published. The definition is stored with the run, and deleted with it. */
  runDraft(text: string, push: Omit<PushSpec, 'type'>): Promise<void> {
    return runDraft(this.#publisher, text, push);
  }

  /** Returns the graphs of a flow and its sub-flows, for a published version or for the versions that a run uses. */
  async graphs(of: { flow: string; version?: number } | { run: string }): Promise<FlowGraphs> {
    if ('run' in of) {
      const run = await this.#parts.reader.viewOf(await this.#findRun(of.run));
      return graphsOf(run.flow, Object.keys(run.head.flows), run.plan);
    }
    const spec = { type: of.flow, settings: { version: of.version } };
    const head = await this.#engine.transactions.run(async (tx) =>
      (await admit(this.#catalog, tx, [spec]))(spec),
    );
    if (head instanceof MillraceError) throw head;
    if (!head) throw new MillraceError('NOT_FOUND', `No flow is named ${JSON.stringify(of.flow)}.`);
    const plans = new Map<string, Plan>();
    for (const [name, hash] of Object.entries(head.flows)) plans.set(name, await this.#catalog.plan(hash));
    return graphsOf(of.flow, Array.from(plans.keys()), (name) => plans.get(name)!);
  }

  list(name?: string): Promise<FlowInfo[]> {
    return this.#catalog.list(name);
  }

  /** Pauses or resumes the starting of a flow's runs. Resolves with false, and does nothing, if the type is no flow. */
  async setTypePaused(type: string, paused: boolean): Promise<boolean> {
    const isFlow = await this.#engine.transactions.run(async (tx) => {
      await tx.loadEntries([listingAddress(type)]);
      const listing = this.#catalog.listing(tx, type);
      if (listing)
        tx.setEntry(listingAddress(type), JSON.stringify({ ...listing, paused } satisfies FlowListing));
      return listing !== undefined;
    });
    this.#catalog.forget(type);
    if (isFlow && !paused) await this.#startWaiting(type);
    return isFlow;
  }

  setRunPaused(id: string, paused: boolean): Promise<void> {
    const event = { kind: paused ? 'pause' : 'resume' } as const;
    return this.#engine.controls.changeOne(id, (tx, task) => {
      checkNotEnded(asRun(task));
      this.#parts.driver.send(tx, id, event);
    });
  }

  /** Sends a signal to a run, or to a task, whose handler can take it with `ctx.waitFor`. */
  signal(id: string, signal: Signal): Promise<void> {
    return this.#engine.transactions.run((tx) => sendSignal(tx, this.#parts.driver, id, signal));
  }

  trail(id: string, query: TrailQuery): Promise<Page<Visit>> {
    return this.#parts.reader.trail(query, () => this.#findRun(id));
  }

  close(): void {
    this.#closing.abort();
    this.#parts.views.close();
  }

  /** Starts the runs that were pushed before the flow was published, or while it was paused. */
  async #startWaiting(type: string): Promise<void> {
    for (const state of ['scheduled', 'queued'] as const) {
      await this.#engine.controls.changeAll(type, state, async (tx, tasks) => {
        const admission = await admit(this.#catalog, tx, [{ type }]);
        for (const task of tasks) {
          const head = task.run ?? admission({ type });
          if (!head || head instanceof MillraceError) continue;
          // Signals that came before the flow was published are in the task's inbox, and now go to the run.
          const journal = task.journal ? await tx.listEntries(task.table!) : [];
          convertToRun(tx, task, head);
          forwardSignals(tx, this.#parts.driver, task.id, journal);
        }
      });
    }
  }

  #findRun(id: string): Promise<StoredTask> {
    return this.#engine.controls.changeOne(id, (_, task) => asRun(task));
  }
}

function asRun(task: StoredTask): StoredTask {
  if (task.run) return task;
  throw new MillraceError(
    'CONFLICT',
    `Task ${task.id} is not a run: no flow named ${task.type} was published for it.`,
  );
}
