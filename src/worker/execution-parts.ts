import type { Pusher } from '../api/pusher.js';
import type { KeyValueStore } from '../model/key-value.js';
import type { FlowReader } from '../queue/flow-hooks.js';
import type { Outputs } from '../queue/outputs.js';
import type { StoredTask } from '../store/store.js';
import type { AttemptParts } from './attempt.js';
import type { WorkerEvents } from './events.js';
import type { WorkerChange } from './pending-changes.js';
import type { SlotUser } from './slots.js';
import type { JournalParts } from './steps/journal.js';

/** What all executions of one task type share. */
export interface ExecutionParts extends AttemptParts {
  readonly outputs: Outputs;
  readonly events: WorkerEvents;
  readonly pusher: Pusher;
  readonly kv: KeyValueStore;
  readonly flows: FlowReader;
  readonly journals: JournalParts;
  /** Queues the change for one of the worker's next round trips to the store. */
  submit(change: WorkerChange): void;
  /** Lends a slot, as `Slots.lend` does, and lets the dispatcher use it. */
  lend(user: SlotUser, slot: object, awaitedType: string): (() => void) | undefined;
  /** Resumes a task whose handler has gone on after it was suspended (see `steps/resume-early.ts`). */
  resumeEarly(task: StoredTask, ms: number): void;
}
