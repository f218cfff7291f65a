import { SharedEvaluator } from '../../expression/evaluation/evaluator.js';
import { FULL_BUDGET, type TransitionBudget } from '../machine/transition-state.js';

/** The units that all the runs of one commit may spend together. `Budget` says what a unit is. */
const UNITS_PER_COMMIT = 4 * FULL_BUDGET.units;
/**
 * No new work is started after this long. A worker's other outcomes wait for the same commit, and the renewal of its
 * lease waits for the same event loop.
 */
const TIME_PER_COMMIT_MS = 250;

/**
 * Limits how much new work all the runs of one transaction may start together, so that the commit stays small and
 * quick. The steps that do not fit become postponed steps, which a later commit takes up.
 */
export class CommitBudget {
  /** The evaluator that these runs share. It throws `CannotWait` rather than wait for the sandbox. */
  readonly evaluator = new SharedEvaluator();
  #units = UNITS_PER_COMMIT;
  #deadline: number | undefined;

  /** Divides what is left equally among this number of runs, and returns the budget for each. */
  shareAmong(runs: number): TransitionBudget {
    const isSpent = this.#deadline !== undefined && !this.#hasTime();
    const units = isSpent ? 0 : Math.min(FULL_BUDGET.units, this.#units / runs);
    return { units, hasTime: () => this.#hasTime() };
  }

  spend(units: number): void {
    this.#units -= units;
  }

  /** The time starts with the first call, so that the loading of flow definitions does not count against it. */
  #hasTime(): boolean {
    const now = performance.now();
    return now < (this.#deadline ??= now + TIME_PER_COMMIT_MS);
  }
}
