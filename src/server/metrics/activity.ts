import { Counter, Histogram, type Registry } from 'prom-client';
import type { ErrorCode } from '../../model/errors.js';
import { isFinal } from '../../model/record.js';
import { msWaitedForClaim } from '../../queue/activity.js';
import type { TypeClaim } from '../../store/claims.js';
import type { Commit, StoredTask } from '../../store/store.js';
import { MAX_TYPE_LABELS, OTHER_TYPES } from './type-labels.js';

const BUCKETS_SECONDS = [0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 120, 600, 3600];

/** The `outcome` label of an attempt that ended with an error, by the error's code. Any other code is `failed`. */
const OUTCOME_BY_CODE: Partial<Record<ErrorCode, string>> = {
  TIMEOUT: 'timed_out',
  CANCELLED: 'cancelled',
  CLOSED: 'handed_back',
  UNAVAILABLE: 'lost',
};

/**
 * The Prometheus counters and histograms of tasks and attempts. They count the changes that this process writes to
 * the store, for its own handlers or for remote workers. Each change is written by one process only, so a sum over
 * all processes is exact.
 */
export class ActivityMetrics {
  readonly #labelledTypes = new Set<string>();
  readonly #finished: Counter;
  readonly #attempts: Counter;
  readonly #redeliveries: Counter;
  readonly #waitTime: Histogram;
  readonly #attemptTime: Histogram;

  constructor(registry: Registry) {
    const common = { registers: [registry], labelNames: ['type'] };
    this.#finished = new Counter({
      ...common,
      name: 'millrace_tasks_finished_total',
      help: 'Tasks that reached a final state.',
      labelNames: ['type', 'state'],
    });
    this.#attempts = new Counter({
      ...common,
      name: 'millrace_attempts_total',
      help: 'Attempts that ended.',
      labelNames: ['type', 'outcome'],
    });
    this.#redeliveries = new Counter({
      ...common,
      name: 'millrace_redeliveries_total',
      help: 'Tasks that were queued again because their worker was lost.',
    });
    this.#waitTime = new Histogram({
      ...common,
      name: 'millrace_wait_seconds',
      help: 'The time from when a task could run until an attempt began.',
      buckets: BUCKETS_SECONDS,
    });
    this.#attemptTime = new Histogram({
      ...common,
      name: 'millrace_run_seconds',
      help: 'The time from the start of an attempt until its end was recorded.',
      buckets: BUCKETS_SECONDS,
    });
  }

  /** Counts one commit that the store has applied, and the tasks that were claimed with it. */
  readonly observe = ({ tasks }: Commit, claims: readonly TypeClaim[]): void => {
    for (const { before, after } of tasks) {
      if (after && after.state !== before?.state) this.#countStateChange(before, after);
    }
    for (const { task } of claims.flatMap((claim) => claim.tasks))
      if (!task.suspension)
        this.#waitTime.observe({ type: this.#typeLabel(task) }, msWaitedForClaim(task) / 1000);
  };

  #countStateChange(before: StoredTask | undefined, after: StoredTask): void {
    if (isFinal(after.state)) this.#finished.inc({ type: this.#typeLabel(after), state: after.state });
    // The run of a flow has no attempts of its own.
    const attempt = after.run ? undefined : after.history?.at(-1);
    if (!before || !attempt) return;
    const type = this.#typeLabel(after);
    // An attempt that is suspended has not ended, and it can be cancelled while no worker holds it.
    if (after.suspension || (before.state !== 'running' && !before.suspension)) return;
    const outcome = attempt.error ? (OUTCOME_BY_CODE[attempt.error.code] ?? 'failed') : 'succeeded';
    this.#attempts.inc({ type, outcome });
    if (after.redeliveries !== before.redeliveries) this.#redeliveries.inc({ type });
    // Nobody knows when a lost worker stopped, so its attempt has no duration to record.
    if (outcome === 'lost') return;
    this.#attemptTime.observe({ type }, Math.max(0, attempt.finishedAt! - attempt.startedAt) / 1000);
  }

  #typeLabel({ type }: StoredTask): string {
    if (this.#labelledTypes.size < MAX_TYPE_LABELS) this.#labelledTypes.add(type);
    return this.#labelledTypes.has(type) ? type : OTHER_TYPES;
  }
}
