// The worker's side of durable steps (see `protocol.ts`). An execution has one `Journal` if its task has used steps or
// was sent a signal. It reads and stores the steps, and decides when the task is suspended.
import type { Span } from '@opentelemetry/api';
import { retryAdviceOf, type RetryAdvice } from '../../model/retry.js';
import type { InboxItem } from '../../queue/journal/entries.js';
import type { StoredTask } from '../../store/store.js';
import type { StoreClock } from '../../util/clock.js';
import type { RetryUntilAvailable } from '../retry-until-available.js';
import { readInbox, readJournal, type JournalSource } from './journal-reader.js';
import { JournalWriter, type JournalChange, type JournalWriterHost } from './journal-writer.js';
import type { JournalPort, KnownStep, Replay, StepListener, StepRequest } from './protocol.js';
import { StepStates } from './step-states.js';

/**
 * Watchers are told of changed steps this long after the first change, and running steps are stored as running then.
 * So a quick step is written only once. A watcher reads all steps each time, so the pause grows with their number.
 */
const SHOW_AFTER_MS = 100;
const SHOW_AFTER_MS_PER_STEP = 0.1;
/**
 * A blocked handler stays in memory for this long for each of its steps, up to `MAX_STAY_MS`, in case its wait ends
 * meanwhile. A replay's cost grows with the steps too, so a task with many short waits is not replayed for each.
 */
const STAY_MS_PER_STEP = 1;
const MAX_STAY_MS = 1000;

/** What the journals of one worker share. */
export interface JournalParts extends JournalSource {
  readonly clock: StoreClock;
  readonly maxValueBytes: number;
  readonly retry: RetryUntilAvailable;
  /** False under the test kit, whose clock would not move while a handler stays in memory. */
  readonly mayStay: boolean;
}

/** The owner of a journal, which is the task's `Execution`. */
export interface JournalHost extends JournalWriterHost {
  /** Called after each attempt at a step, whose error may ask to hold back other tasks. */
  threw(advice: RetryAdvice | undefined): void;
  readonly span: Span | undefined;
  child(id: string): void;
  /** Stops the attempt's timeout, and lends its slot if it waits for a child, until the returned function is called. */
  beginStay(childType: string | undefined): () => void;
  suspend(): void;
  /** Called when a handler goes on after its suspension. It should have stayed in memory for longer than `ms`. */
  wentOn(ms: number): void;
}

/**
 * - `working`: the handler has something under way, or is about to be given a result.
 * - `blocked`: the handler only waits. Once nothing is being read or written, its stay in memory begins.
 * - `closed`: the attempt has ended or is suspended. Changes that were made before are still stored.
 */
type JournalPhase = 'working' | 'blocked' | 'closed';

export class Journal implements JournalPort {
  /** What the handler has done already, if its attempt is being resumed. It is set by `load`. */
  replay: Replay | undefined;
  readonly #parts: JournalParts;
  readonly #host: JournalHost;
  readonly #states: StepStates;
  readonly #writer: JournalWriter;
  #phase: JournalPhase = 'working';
  #listener: StepListener | undefined;
  #sentEvents = 0;
  /** The `order` of the latest result that is stored. */
  #storedOrder = 0;
  /** The number of inbox items that have been read. */
  #received = 0;
  #isReading = false;
  #blockedAt = 0;
  /** The type of the child that the handler has last asked for. */
  #childType: string | undefined;
  #hasGoneOn = false;
  #stay: { readonly timer: NodeJS.Timeout; end(): void } | undefined;
  #waitTimer: { readonly at: number; cancel(): void } | undefined;
  #showTimer: NodeJS.Timeout | undefined;

  constructor(parts: JournalParts, host: JournalHost) {
    this.#parts = parts;
    this.#host = host;
    this.#writer = new JournalWriter(host, (changes) => this.#onStored(changes));
    this.#states = new StepStates({
      clock: parts.clock,
      maxValueBytes: parts.maxValueBytes,
      span: () => host.span,
      write: (change) => {
        this.#writer.add(change);
        this.#showSoon();
      },
      emit: this.#emit,
    });
  }

  get isWriting(): boolean {
    return this.#writer.isWriting;
  }

  /** Whether something is under way that ends without the clock or another task. */
  get isBusy(): boolean {
    return this.#isReading || this.isWriting || this.#stay !== undefined;
  }

  /**
   * Returns when a task that is being suspended must be resumed. That is at once if its inbox has items that were not
   * read, or if the handler has gone on meanwhile.
   */
  wakeAtFor({ journal }: StoredTask, now: number): number | undefined {
    return (journal?.received ?? 0) > this.#received || this.#hasGoneOn ? now : this.#states.waits.nextAt;
  }

  /**
   * Reads what the task's earlier executions have stored, and calls `loaded` unless that fails or the journal is
   * closed. `catchUp` ends the waits that are over by now, and must be called before the handler starts.
   */
  load(loaded: (catchUp: () => void) => void): void {
    const task = this.#host.known;
    const { received = 0, signalsTaken = 0, stayMs } = task.journal!;
    this.#read(
      () => readJournal(this.#parts, task),
      ({ steps, inbox }) => {
        this.#states.load(steps, signalsTaken);
        this.#storedOrder = this.#states.lastOrder;
        // A handler that works outside its steps may have been suspended at any point, so none of it counts as
        // replayed.
        if (task.suspension && stayMs === undefined)
          this.replay = { lastOrder: this.#storedOrder, children: task.children ?? [] };
        // The table may be newer than the record.
        loaded(() => this.#receive(inbox, Math.max(received, (inbox.at(-1)?.number ?? -1) + 1)));
      },
    );
  }

  dropSignalWaits(): void {
    this.#states.dropSignalWaits();
  }

  attach(listener: StepListener): KnownStep[] {
    this.#listener = listener;
    this.#sentEvents = 0;
    this.#unblock();
    return Array.from(this.#states.all(), (step) =>
      step.isDiscarded || step.order! > this.#storedOrder ? { ...step, order: undefined } : step,
    );
  }

  send(request: StepRequest): void {
    if (request.kind === 'wentOn') {
      this.#hasGoneOn = true;
      return this.#host.wentOn(performance.now() - this.#blockedAt);
    }
    if (this.#phase === 'closed') return;
    this.#unblock();
    switch (request.kind) {
      case 'step':
        this.#states.startStep(request.call);
        break;
      case 'sleep':
      case 'waitFor':
      case 'run':
        if (request.kind === 'run') this.#childType = request.spec.type;
        this.#states.startWait(request);
        break;
      case 'tried':
        this.#host.threw(retryAdviceOf(request.error?.fields));
        // The end of its write proceeds. A step that is retried without a pause would otherwise block the process.
        return this.#states.endAttempt(request);
      case 'escaped':
        this.#states.discardFailed(request);
        break;
      case 'blocked':
        if (request.seen !== this.#sentEvents) break;
        this.#phase = 'blocked';
        this.#blockedAt = performance.now();
    }
    this.proceed();
  }

  /** Does whatever is due: reads new inbox items, ends the waits whose time is up, and suspends a blocked handler. */
  proceed(): void {
    if (this.#phase === 'closed' || this.#isReading) return;
    const task = this.#host.known;
    const received = task.journal?.received ?? 0;
    // The inbox comes first, because it may hold a signal that was sent before a timeout.
    if (received > this.#received) {
      return this.#read(
        () => readInbox(this.#parts, task, this.#received),
        (items) => this.#receive(items, received),
      );
    }
    const { waits } = this.#states;
    if (waits.nextAt !== undefined) waits.passTime(this.#parts.clock.now());
    this.#setWaitTimer(waits.nextAt);
    if (this.#phase === 'blocked' && !this.isWriting && !this.#stay) this.#stayOrSuspend();
  }

  close(): void {
    this.#unblock();
    this.#phase = 'closed';
    this.#listener = undefined;
    this.#setWaitTimer(undefined);
    clearTimeout(this.#showTimer);
    this.#states.endSpans();
  }

  /** Makes a read, which is repeated through an outage. `read` gives undefined if the store has lost the entries. */
  #read<T>(read: () => Promise<T | undefined>, use: (found: T) => void): void {
    this.#isReading = true;
    this.#parts
      .retry(read, () => this.#phase === 'closed')
      .then((found) => {
        this.#isReading = false;
        if (this.#phase === 'closed') return;
        if (found) use(found);
        else this.#host.journalFailed({ kind: 'evicted' });
      })
      .catch((error: unknown) => this.#host.journalFailed({ kind: 'refused', error }));
  }

  /** Takes in new items of the inbox, which then has had `received` items in all. */
  #receive(items: readonly InboxItem[], received: number): void {
    this.#received = received;
    for (const item of items) this.#states.waits.receive(item);
    this.proceed();
  }

  #onStored(changes: readonly JournalChange[]): void {
    for (const { steps, child } of changes) {
      if (child) this.#host.child(child.spec.id);
      for (const step of steps) {
        if (step.order === undefined || step.isDiscarded) continue;
        this.#storedOrder = step.order;
        this.#emit({ kind: 'settled', step });
      }
    }
  }

  readonly #emit: StepListener = (event, within) => {
    if (!this.#listener) return;
    this.#sentEvents++;
    this.#unblock();
    if (event.kind === 'try') this.#showSoon();
    this.#listener(event, within);
  };

  #showSoon(): void {
    if (this.#showTimer || this.#phase === 'closed') return;
    const show = (): void => {
      this.#showTimer = undefined;
      this.#writer.add({ steps: this.#states.takeUnshown(), tellsWatchers: true });
    };
    this.#showTimer = setTimeout(show, SHOW_AFTER_MS + this.#states.size * SHOW_AFTER_MS_PER_STEP).unref();
  }

  #setWaitTimer(at: number | undefined): void {
    if (at === this.#waitTimer?.at) return;
    const { clock } = this.#parts;
    const fire = (): void => {
      this.#waitTimer = undefined;
      this.proceed();
    };
    this.#waitTimer?.cancel();
    this.#waitTimer = at === undefined ? undefined : { at, cancel: clock.after(at - clock.now(), fire) };
  }

  #stayOrSuspend(): void {
    const { clock, mayStay } = this.#parts;
    const { waits, size } = this.#states;
    const forReplay = Math.min(size * STAY_MS_PER_STEP, MAX_STAY_MS);
    const mayEndSoon =
      mayStay && (!waits.areAllTimed || (waits.nextAt ?? Infinity) - clock.now() <= forReplay);
    const ms = Math.max(mayEndSoon ? forReplay : 0, this.#host.known.journal?.stayMs ?? 0);
    if (ms === 0) return this.#host.suspend();
    const timer = setTimeout(() => {
      // Something has arrived that may end a wait. If it does not, `proceed` begins a new stay.
      if (this.#isReading || this.isWriting) this.#endStay();
      else this.#host.suspend();
    }, ms);
    this.#stay = { timer, end: this.#host.beginStay(waits.hasChildren ? this.#childType : undefined) };
  }

  #unblock(): void {
    if (this.#phase !== 'blocked') return;
    this.#phase = 'working';
    this.#endStay();
  }

  #endStay(): void {
    clearTimeout(this.#stay?.timer);
    this.#stay?.end();
    this.#stay = undefined;
  }
}
