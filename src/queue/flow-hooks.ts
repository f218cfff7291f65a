// Flows lie in a layer above the queue, so the queue cannot import them. `FlowHooks` and `FlowReader` are all that the
// queue knows of flows. `flow/run/parts.ts` builds both from the store alone, before the engine exists.
import type { PushSpec } from '../model/backend.js';
import type { MillraceError } from '../model/errors.js';
import type { NodeRecord } from '../model/flow-data.js';
import type { JsonText } from '../model/json.js';
import type { EntryAddress, EntryWrite, RunHead, StoredTask } from '../store/store.js';
import type { Transaction } from './transaction.js';

/**
 * Decides what one push becomes. For a push of a flow it returns the new run's head, which is the part of a run's state
 * that its record holds. It returns an error if the push must be refused, and undefined for a plain task.
 */
export type Admission = (spec: Pick<PushSpec, 'type' | 'settings'>) => RunHead | MillraceError | undefined;

/** What a node's task gives to its run, besides the fields of the task's record. */
export interface NodeOutput {
  readonly outputJson?: JsonText;
  /** The task's changes to the run's state (see `model/flow-state.ts`). */
  readonly stateJson?: JsonText;
}

/** The calls that the queue makes within a transaction, so that a run advances in the commit that caused it to. */
export interface FlowHooks {
  /**
   * Finds out which of the pushes start runs. The commit conflicts if a flow of one of these types is published
   * meanwhile.
   */
  admit(tx: Transaction, specs: readonly PushSpec[]): Promise<Admission>;
  /**
   * Lets a plain push skip `admit`. If the type was no flow when this process last read it, this returns a write that
   * changes nothing, but makes the commit conflict if the type has become a flow. Otherwise it returns undefined.
   */
  assumeNoFlow(type: string): EntryWrite | undefined;
  /**
   * Called when a run becomes `queued`. It starts in the same commit unless its flow is paused, and is never claimed.
   */
  runQueued(tx: Transaction, run: StoredTask): void;
  /** Stops as much of a run's work as fits into the commit. It ends the run if nothing is left to stop or to clean up. */
  runCancelled(tx: Transaction, run: StoredTask): void;
  /** Rejects unless a retry of the run can start at the node `from`. */
  checkRetryFrom(tx: Transaction, run: StoredTask, from: string): Promise<void>;
  /** Called when the task of a node reaches its final state. */
  nodeTaskEnded(tx: Transaction, task: StoredTask, output: NodeOutput): void;
  /** Called when entries in the table of alarms are due. */
  alarmsDue(tx: Transaction, addresses: readonly EntryAddress[]): Promise<void>;
}

/** What the queue and its workers read about flows, outside any transaction. */
export interface FlowReader {
  /** Returns those of `types` that are flows, each with whether it is paused. */
  flowsAmong(types: readonly string[]): Promise<Map<string, boolean>>;
  /** Returns the records of a run's nodes, by name. */
  nodesOf(run: StoredTask): Promise<Record<string, NodeRecord>>;
  /** Returns the run's state as the task of a node sees it. For any other task it returns an empty object. */
  stateFor(task: Pick<StoredTask, 'parent' | 'job'>): Promise<JsonText>;
}
