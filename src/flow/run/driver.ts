// The driver connects the flow machine (`flow/machine/`) to the queue. The machine is a pure function that computes a
// transition: from a run and some events to the run's new state and a list of effects. The driver reads what the
// machine needs, writes the new state, and carries out the effects, such as pushing a node's task.
//
// A run's state is its head, which is on its record, and its cells, which are small values in the run's own table.
// Events come from `hooks.ts` (the queue), `flows.ts` (callers) and `deferred-runs.ts`.
import { CannotWaitError, type Evaluator } from '../../expression/evaluation/evaluator.js';
import type { PushSpec } from '../../model/backend.js';
import { isMillraceError, messageOf, MillraceError } from '../../model/errors.js';
import { lostInputError, systemTaskError } from '../../model/failure.js';
import { isFinal, type Metadata } from '../../model/record.js';
import { endSpan, isTracing, startTaskSpan } from '../../model/tracing.js';
import { cancel, create, finish, finishAsCancelled } from '../../queue/lifecycle.js';
import { save } from '../../queue/save-task.js';
import type { Transaction } from '../../queue/transaction.js';
import type { RunHead, StoredTask } from '../../store/store.js';
import { copyWith } from '../../store/task-copy.js';
import { appendToGroup, chunks, groupBy } from '../../util/collections.js';
import { randomText } from '../../util/ids.js';
import { checkRunInput } from '../check/input-check.js';
import { MAX_RUN_DEPTH } from '../limits.js';
import type { RunCellReader } from '../machine/cells.js';
import type { RunEffect, RunEvent } from '../machine/state.js';
import type { TransitionBudget, RunView } from '../machine/transition-state.js';
import { computeTransition, type Transition } from '../machine/transition.js';
import { admit } from './admission.js';
import type { FlowCatalog } from './catalog.js';
import { CommitBudget } from './commit-budget.js';
import { alarmAddress, deferEvents, type Alarm, type DriverEvent } from './deferred-events.js';
import { RunCache } from './run-cache.js';
import type { RunViews } from './run-view.js';

/** A transition of one run that has been computed but not yet written. */
interface RunTransition {
  readonly id: string;
  /** Whether the run starts with this transition. */
  readonly started: boolean;
  readonly transition: Transition;
  /**
   * Whether the transition threw an unexpected error. The run then fails, but the machine has not stopped its tasks and
   * timers, so a `cancel` event must follow.
   */
  readonly hasCrashed?: boolean;
}

/**
 * How many runs make their transitions concurrently, so that their reads share round trips. The number is bounded
 * because each of them may exceed its share of the budget by one step.
 */
const RUNS_PER_GROUP = 128;
/** These events evaluate no expression, so they take effect at once even if the run's other events are deferred. */
const CONTROL_EVENTS = ['pause', 'resume', 'cancel'];

/**
 * Applies events to runs within the transaction that caused them, so that a node's result and everything that follows
 * from it are one commit. Every transition writes the run's record. If two processes advance one run at once, one of
 * them therefore conflicts, and the cells need no revisions of their own.
 *
 * A transition that needs the sandbox, or too much time, would hold up the rest of a shared commit. Its events are
 * stored as deferred events instead, and `DeferredRuns` applies them later.
 */
export class RunDriver {
  /** This process's name in the hold on a run with deferred events. Other processes leave a held run alone. */
  readonly holder = randomText(8);
  /** Listeners that are called after each commit that leaves a run with deferred events for this process to apply. */
  readonly deferralListeners = new Set<(run: StoredTask) => void>();
  readonly #catalog: FlowCatalog;
  readonly #views: RunViews;
  readonly #cache = new RunCache();
  /**
   * For each transaction, the ids of the runs that made a transition in it. Each maps to the id of the last task that
   * the run's latest transition pushed, if there is one.
   */
  readonly #lastPushes = new WeakMap<Transaction, Map<string, string | undefined>>();
  /** For each transaction, the events that have been sent but not yet applied, by the id of their run. */
  readonly #pendingEvents = new WeakMap<Transaction, Map<string, DriverEvent[]>>();
  readonly #budgets = new WeakMap<Transaction, CommitBudget>();
  /** The transactions that serve a single run, and may therefore wait for the sandbox. */
  readonly #dedicated = new WeakMap<Transaction, { id: string; evaluator: Evaluator }>();

  constructor(catalog: FlowCatalog, views: RunViews) {
    this.#catalog = catalog;
    this.#views = views;
  }

  /** Queues an event for the run with this id. All queued events are applied together, before `tx` commits. */
  send(tx: Transaction, id: string, event: DriverEvent): void {
    let pending = this.#pendingEvents.get(tx);
    if (!pending) {
      this.#pendingEvents.set(tx, (pending = new Map()));
      tx.followUp({ run: () => this.#applyPending(tx) });
    }
    appendToGroup(pending, id, event);
    if (event.kind === 'task') this.#cache.assume(tx, id, event.task);
  }

  /**
   * Queues events that were deferred, to be applied with an evaluator that may wait for the sandbox. `tx` must do
   * nothing else, since it may take long. A `continue` event is added to take up the run's postponed steps.
   */
  sendDeferred(tx: Transaction, id: string, events: readonly DriverEvent[], evaluator: Evaluator): void {
    this.#dedicated.set(tx, { id, evaluator });
    for (const event of [...events, { kind: 'continue' } as const]) this.send(tx, id, event);
  }

  /** Tells the `deferralListeners`, once `tx` has committed, that the run has deferred events. */
  reportDeferred(tx: Transaction, run: StoredTask): void {
    tx.afterCommit.push(() => this.deferralListeners.forEach((listener) => listener(run)));
  }

  /**
   * Makes one transition for each run that has queued events, and writes the results. An effect may send further
   * events, as when a run ends that is itself the task of a node. Those are applied by another call in the same
   * transaction.
   */
  async #applyPending(tx: Transaction): Promise<void> {
    const pending = this.#pendingEvents.get(tx)!;
    this.#pendingEvents.delete(tx);
    await tx.load(Array.from(pending.keys()));
    const runs = Array.from(pending.keys(), (id) => tx.get(id)).filter(
      (task): task is StoredTask => !!task?.run,
    );
    const starting = await this.#startingInputs(tx, runs, pending);
    const commitBudget = this.#budgets.get(tx) ?? new CommitBudget();
    this.#budgets.set(tx, commitBudget);
    const results: RunTransition[] = [];
    for (const group of chunks(runs, RUNS_PER_GROUP)) {
      const budget = commitBudget.shareAmong(group.length);
      const transitions = group.map((run) =>
        this.#transitionRun(tx, run, pending.get(run.id)!, starting, budget),
      );
      for (const each of await Promise.all(transitions)) {
        commitBudget.spend(each.transition.spent);
        results.push(each);
      }
    }
    const effects = results.flatMap((each) => each.transition.effects);
    const pushes = effects.filter((effect) => effect.kind === 'push');
    const [admission] = await Promise.all([
      admit(this.#catalog, tx, pushes),
      tx.load(effects.map((effect) => (effect.kind === 'cancel' ? effect.task : undefined))),
    ]);
    const lastPushes = this.#lastPushesIn(tx);
    for (const each of results) {
      const run = this.#saveRun(tx, each);
      lastPushes.set(run.id, each.transition.effects.findLast((effect) => effect.kind === 'push')?.task);
      if (each.hasCrashed && !isFinal(run.state)) this.send(tx, run.id, { kind: 'cancel' });
      for (const effect of each.transition.effects) {
        if (effect.kind !== 'push') performEffect(tx, run.id, effect);
        else this.#pushNodeTask(tx, run, effect, admission);
      }
    }
  }

  /** Returns the transaction's map in `#lastPushes`. After the commit, the runs in that map are put into the cache. */
  #lastPushesIn(tx: Transaction): Map<string, string | undefined> {
    let runs = this.#lastPushes.get(tx);
    if (!runs) {
      this.#lastPushes.set(tx, (runs = new Map()));
      tx.afterCommit.push(() => runs!.forEach((pushed, id) => this.#cache.keep(tx, id, pushed)));
    }
    return runs;
  }

  /**
   * Finds the runs that start in this round, and returns their inputs by id. A run starts on a `ready` event if it is
   * still queued, is first in its key's line, and its flow is not paused. An input is undefined if the store has lost
   * it.
   */
  async #startingInputs(
    tx: Transaction,
    runs: readonly StoredTask[],
    pending: ReadonlyMap<string, DriverEvent[]>,
  ): Promise<Map<string, string | undefined>> {
    const ready = runs.filter(
      ({ id, state, ahead }) =>
        state === 'queued' && ahead === undefined && pending.get(id)!.some(({ kind }) => kind === 'ready'),
    );
    if (ready.length === 0) return new Map();
    await this.#catalog.load(tx, groupBy(ready, (run) => run.type).keys());
    return tx.inputs(
      ready.filter((run) => !this.#catalog.listing(tx, run.type)?.paused).map((run) => run.id),
    );
  }

  /**
   * Computes one run's transition, or defers its events. An error of the run itself becomes a transition that fails the
   * run. The promise rejects only if the store is in trouble or the queue is closing.
   */
  async #transitionRun(
    tx: Transaction,
    run: StoredTask,
    given: readonly DriverEvent[],
    starting: ReadonlyMap<string, string | undefined>,
    budget: TransitionBudget,
  ): Promise<RunTransition> {
    const started = starting.has(run.id);
    const forRun = (result: Transition): RunTransition => ({ id: run.id, started, transition: result });
    const failing = (error: NonNullable<StoredTask['error']>): RunTransition =>
      forRun({ head: run.run!, changes: new Map(), effects: [{ kind: 'end', error }], spent: 0 });
    let storeFailed = false;
    const readStored: RunCellReader = (keys) =>
      tx.ownedEntries.read(run.table!, keys).catch((error: unknown) => {
        storeFailed = true;
        throw error;
      });
    const read = this.#cache.reader(tx, run.id, run.table!, readStored);
    try {
      const view = await this.#views.of(run, read, tx.now);
      const dedicated = this.#dedicated.get(tx);
      // Events must keep their order, so new ones go behind those that are already deferred.
      if (run.run!.deferred && dedicated?.id !== run.id)
        return await this.#defer(tx, run, view, given, budget);
      const { evaluator } = dedicated?.id === run.id ? dedicated : this.#budgets.get(tx)!;
      const events: RunEvent[] = given.filter((event) => event.kind !== 'ready');
      try {
        if (started) {
          const { inputSchema } = view.plan(run.type);
          const pushed = starting.get(run.id);
          if (pushed === undefined) return failing(lostInputError());
          const inputJson = await checkRunInput(inputSchema, pushed, evaluator, view.maxValueBytes);
          if (typeof inputJson !== 'string') return failing(inputJson);
          events.push({ kind: 'start', inputJson });
        }
        return forRun(await computeTransition(view, events, budget, evaluator));
      } catch (error) {
        if (!(error instanceof CannotWaitError)) throw error;
        return await this.#defer(tx, run, view, given, budget);
      }
    } catch (error) {
      // A failure of the store is not the run's fault, so it rejects the whole transaction.
      if (storeFailed || isMillraceError(error, 'UNAVAILABLE') || isMillraceError(error, 'CLOSED'))
        throw error;
      // Any other error fails only this run, so that it does not hold up the rest of the commit. The error may also
      // come from cells that were read while another process was writing them. In that case this commit conflicts on
      // the run's record and is tried again, so the failure is never stored.
      return {
        ...failing(systemTaskError('TASK_FAILED', `The run cannot go on: ${messageOf(error)}`)),
        hasCrashed: true,
      };
    }
  }

  /** Applies the control events at once, and stores the others as deferred events. */
  async #defer(
    tx: Transaction,
    run: StoredTask,
    view: RunView,
    given: readonly DriverEvent[],
    budget: TransitionBudget,
  ): Promise<RunTransition> {
    const controls = given.filter(({ kind }) => CONTROL_EVENTS.includes(kind)) as RunEvent[];
    const controlled = await computeTransition(view, controls, { ...budget, onlyCancels: true });
    const others = given.filter(({ kind }) => !CONTROL_EVENTS.includes(kind));
    // The `continue` effect, which sets the alarm for the run's postponed steps, is dropped below. Applying the
    // deferred events takes up those steps instead, so at least one event must be stored.
    const deferred = deferEvents(tx, run, others.length > 0 ? others : [{ kind: 'continue' }], this.holder);
    if (deferred.holder === this.holder || deferred.heldUntil <= tx.now) this.reportDeferred(tx, run);
    const effects = controlled.effects.filter(({ kind }) => kind !== 'continue');
    return {
      id: run.id,
      started: false,
      transition: { ...controlled, head: { ...controlled.head, deferred }, effects },
    };
  }

  /** Writes a transition's head and cells, updates the run's state, and returns its new record. */
  #saveRun(tx: Transaction, { id, started, transition: { head, changes } }: RunTransition): StoredTask {
    const run = copyWith(tx.get(id)!, { run: head });
    for (const [key, text] of changes) tx.ownedEntries.set(run.table!, key, text);
    // If this run is the task of a node, its parent run may just have cancelled it in this transaction.
    const starts = started && run.state === 'queued';
    if (starts) {
      run.attempts++;
      run.run = { ...head, startedAt: tx.now, trace: traceRun(tx, run) };
    }
    if (starts || run.state === 'running' || run.state === 'waiting')
      run.state = isWaiting(head) ? 'waiting' : 'running';
    return save(tx, run, { quiet: isFinal(run.state) });
  }

  /** Creates the task for a node's job. If the push is refused, the run is sent a failed result for that task. */
  #pushNodeTask(
    tx: Transaction,
    run: StoredTask,
    { job, task: id, type, inputJson, retry, timeoutMs }: Extract<RunEffect, { kind: 'push' }>,
    admission: Awaited<ReturnType<typeof admit>>,
  ): void {
    const { priority, metadata, run: head } = run;
    const settings = {
      priority,
      retry,
      timeout: timeoutMs,
      metadata: head!.trace ? { ...metadata, ...head!.trace } : metadata,
    };
    const spec: PushSpec = {
      id,
      type,
      inputJson,
      settings,
      parent: run.id,
      inherited: run,
      scheduledAt: run.scheduledAt,
    };
    const admitted = admission(spec);
    const depth = (head!.depth ?? 1) + 1;
    const refusal =
      admitted && depth > MAX_RUN_DEPTH ? `Runs are nested more than ${MAX_RUN_DEPTH} deep.` : undefined;
    if (admitted instanceof MillraceError || refusal) {
      const error = systemTaskError('TASK_FAILED', refusal ?? messageOf(admitted));
      return this.send(tx, run.id, { kind: 'task', job, task: id, result: { attempts: 0, error } });
    }
    // The id needs no read. It holds a serial number from the run's head, so if another process has created the same
    // task, this commit conflicts on the run's record.
    tx.cacheRecord(id, undefined);
    create(tx, spec, { job, run: admitted && { ...admitted, depth } });
  }
}

/**
 * Whether a run's state is `waiting`: none of its tasks is under way, and it is paused or has neither postponed steps
 * nor deferred events. `agendaFrom` and `agendaTo` are the stored bounds of the postponed steps.
 */
function isWaiting({ tasks, paused, agendaFrom, agendaTo, deferred, stopping }: RunHead): boolean {
  return tasks === 0 && !stopping && (paused === true || (agendaFrom === agendaTo && !deferred));
}

function performEffect(tx: Transaction, id: string, effect: Exclude<RunEffect, { kind: 'push' }>): void {
  const run = tx.get(id)!;
  const setAlarm = (name: string, event: DriverEvent, at: number | undefined): void => {
    const alarm: Alarm = { run: id, table: run.table!, event };
    tx.setEntry(alarmAddress(run, name), at === undefined ? undefined : JSON.stringify(alarm), at);
  };
  switch (effect.kind) {
    case 'cancel': {
      const task = tx.get(effect.task);
      if (task) cancel(tx, task);
      return;
    }
    case 'timer':
      return setAlarm(effect.job, { kind: 'timer', job: effect.job, ticket: effect.ticket }, effect.at);
    case 'continue':
      return setAlarm('continue', effect, tx.now);
    case 'cancelled':
      if (!isFinal(run.state)) finishAsCancelled(tx, run);
      return;
    case 'end': {
      const { error, outputJson, action } = effect;
      if (!isFinal(run.state))
        finish(tx, copyWith(run, { action }), error ? 'failed' : 'succeeded', error, { outputJson });
    }
  }
}

/**
 * Records a span for the start of a run, and returns the metadata that nests its nodes' spans under that span. The span
 * ends with this commit, because a run can outlive any process.
 */
function traceRun(tx: Transaction, run: StoredTask): Metadata | undefined {
  if (!isTracing()) return undefined;
  const { span, carrier } = startTaskSpan('run', run);
  tx.afterCommit.push(() => endSpan(span));
  return carrier();
}
