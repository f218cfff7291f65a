// Limits how many waits and watches the callers of one server may hold open. Each of them takes memory for as long as
// it lasts, so without a limit callers could exhaust the server.

import { checkInteger, checkKeys } from '../../model/checks.js';
import { MillraceError } from '../../model/errors.js';

export interface Limits {
  /**
   * The most waits that may be open at one time. Each awaited result and each poll of a remote worker is one wait.
   * The default is 250,000.
   */
  waits?: number;
  /** The most watches that may be open at one time. The default is 1,000. */
  watches?: number;
}

/** Counts one kind of thing that callers hold open, and refuses more with `QUEUE_FULL` at the limit. */
export class Capacity {
  /** What is counted, such as "waits". The name appears in the error message. */
  readonly #pluralName: string;
  readonly #limit: number;
  #inUse = 0;

  constructor(pluralName: string, limit: number) {
    this.#pluralName = pluralName;
    this.#limit = limit;
  }

  /** Takes one unit of the capacity, and returns the function that releases it. A second release does nothing. */
  acquire(): () => void {
    if (this.#inUse >= this.#limit) {
      throw new MillraceError(
        'QUEUE_FULL',
        `The gateway has reached its limit of ${this.#limit} open ${this.#pluralName}. ` +
          'Try again later, or add a gateway.',
      );
    }
    let held = true;
    this.#inUse++;
    return () => {
      if (held) this.#inUse--;
      held = false;
    };
  }

  /** Holds one unit of the capacity until `work` has ended. If none is free, `work` is not started. */
  async holdDuring<T>(work: () => Promise<T>): Promise<T> {
    const release = this.acquire();
    try {
      return await work();
    } finally {
      release();
    }
  }
}

export type Capacities = Readonly<Record<keyof Limits, Capacity>>;

/** Checks the user's `options.limits`, and creates a counter for each limit. */
export function createCapacities(limits: Limits = {}): Capacities {
  checkKeys(limits, ['waits', 'watches'], 'options.limits');
  const { waits = 250_000, watches = 1000 } = limits;
  return {
    waits: new Capacity('waits', checkInteger(waits, 'options.limits.waits', 1)),
    watches: new Capacity('watches', checkInteger(watches, 'options.limits.watches', 1)),
  };
}
