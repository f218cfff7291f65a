import type { TaskStore } from '../store/store.js';

const SAMPLE_MS = 250;
/** The grace period lasts one lease, but at least this long, which the workers need to connect again. */
const MIN_GRACE_MS = 1500;
const MAX_GRACE_MS = 10_000;

/**
 * Remembers when the store was last unreachable. Every lease runs out in a long outage, even those of healthy workers.
 * So for a grace period afterwards no worker counts as lost, and the healthy ones have time to renew.
 */
export class OutageMonitor {
  readonly #graceMs: number;
  readonly #timer: NodeJS.Timeout;
  #lastOutageAt = -Infinity;

  /** `onRecovered` is called each time the store is reachable again after an outage. */
  constructor(store: TaskStore, leaseMs: number, onRecovered: () => void) {
    this.#graceMs = Math.min(Math.max(leaseMs, MIN_GRACE_MS), MAX_GRACE_MS);
    let wasUnreachable = false;
    this.#timer = setInterval(() => {
      const isUnreachable = !store.isReady();
      if (isUnreachable || wasUnreachable) this.noteOutage();
      if (wasUnreachable && !isUnreachable) onRecovered();
      wasUnreachable = isUnreachable;
    }, SAMPLE_MS).unref();
  }

  /** How much of the grace period is left. It is zero if there has been no outage lately. */
  get graceLeftMs(): number {
    return Math.max(0, this.#lastOutageAt + this.#graceMs - performance.now());
  }

  /**
   * Starts the grace period again. A worker also calls this for an outage that leaves the connection open, such as a
   * frozen store, which the sampling cannot see.
   */
  noteOutage(): void {
    this.#lastOutageAt = performance.now();
  }

  close(): void {
    clearInterval(this.#timer);
  }
}
