// Durable steps have two sides. `StepCaller` runs beside the handler, which may be on a thread: it names the calls,
// runs the steps' functions and settles their promises in the recorded order. `Journal` runs in the worker: it stores
// the steps, ends their waits and suspends the task. These are the messages between them, all of them plain data.
import type { PushSpec } from '../../model/backend.js';
import type { JsonText } from '../../model/json.js';
import type { StoredError } from '../../model/stored-error.js';
import type { StepCall, StoredStep } from '../../queue/journal/entries.js';

/** A step as the handler's side knows it. It has an `order` only once its result is stored. */
export type KnownStep = StepCall & Pick<StoredStep, 'order' | 'outputJson' | 'error'>;

/** What the handler's side tells the journal. It sends no call of a step whose result it knows already. */
export type StepRequest =
  /** The handler has called `ctx.step`. The journal answers with `try`, at once unless the step is between attempts. */
  | { kind: 'step'; call: StepCall }
  | { kind: 'sleep'; call: StepCall; ms?: number; at?: number }
  | { kind: 'waitFor'; call: StepCall; timeoutMs?: number }
  | { kind: 'run'; call: StepCall; spec: PushSpec }
  /** A step's function has ended. With `retry` it is to be called again after that delay. */
  | {
      kind: 'tried';
      key: string;
      outputJson?: JsonText;
      error?: StoredError;
      retry?: { delayMs: number; spendsAttempt: boolean };
    }
  /** The handler only waits, and has seen this many events. If the journal has sent more, this is out of date. */
  | { kind: 'blocked'; seen: number }
  /** The handler has something under way again. */
  | { kind: 'unblocked' }
  /**
   * The handler has failed with the errors of these steps, so the next attempt runs them afresh. The same goes for any
   * of its `open` calls that has failed too. Otherwise each failed branch of a `Promise.all` would cost one more attempt.
   */
  | { kind: 'escaped'; failures: { key: string; error: StoredError }[]; open: string[] }
  /** The handler has gone on after it was suspended, so it was working outside its steps. */
  | { kind: 'wentOn' };

export type StepEvent =
  /** The step's function is to be called now. */
  | { kind: 'try'; key: string; attempt: number }
  /** The step has ended, and its result is stored. */
  | { kind: 'settled'; step: KnownStep }
  /** The step's function is not called until its pause between two attempts is over. */
  | { kind: 'paused'; key: string };

/** `within` runs a function with the step's span active. It is given with `try`, but cannot be sent to a thread. */
export type StepListener = (event: StepEvent, within?: (work: () => void) => void) => void;

/** The journal as the handler's side sees it. */
export interface JournalPort {
  /** Makes `listener` the only receiver of events, and returns the steps so far. */
  attach(listener: StepListener): readonly KnownStep[];
  send(request: StepRequest): void;
}

/** What a resumed handler has done already, and must not do again while it is replayed. */
export interface Replay {
  /** The `order` of the last result that was stored before the task was suspended. */
  readonly lastOrder: number;
  /** The ids of the children that it has pushed. */
  readonly children: readonly string[];
}
