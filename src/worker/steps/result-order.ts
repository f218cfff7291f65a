import { RankedSet } from '../../store/ranked-set.js';
import type { KnownStep } from './protocol.js';

/**
 * Decides which result a handler is given next. Results go in the order in which they were stored, so that a replay
 * takes the same course as the first time and a race keeps its winner.
 */
export class ResultOrder {
  /** The `order` of the latest result that the handler has been given. */
  lastGiven = 0;
  /** The results that the handler has not asked for yet, by key, in their order. */
  readonly #unasked = new Map<string, KnownStep>();
  /** Those of `#unasked` that the handler may still be on its way to. */
  readonly #expected = new Set<KnownStep>();
  readonly #ready = new RankedSet<KnownStep>();
  #expectsAny = true;

  constructor(stored: readonly KnownStep[]) {
    const results = stored.filter(({ order }) => order !== undefined).sort((a, b) => a.order! - b.order!);
    for (const step of results) this.add(step, false);
  }

  get isEmpty(): boolean {
    return this.#ready.first() === undefined;
  }

  add(step: KnownStep, isAskedFor: boolean): void {
    if (isAskedFor) return void this.#ready.add(step, step.order!, 0);
    this.#unasked.set(step.key, step);
    if (this.#expectsAny) this.#expected.add(step);
  }

  /** Notes that the handler has called a step. Returns whether its result is known. */
  askFor(key: string): boolean {
    const step = this.#unasked.get(key);
    if (!step) return false;
    this.#unasked.delete(key);
    this.#expected.delete(step);
    this.add(step, true);
    return true;
  }

  /**
   * Whether the next result should be held back, because an earlier one has not been asked for yet. That counts only
   * if both steps were under way together, so that another branch of the handler may be about to ask. If the next step
   * was first called after the earlier one had ended, the code has changed, and there is nothing to wait for.
   */
  isNextEarly(): boolean {
    const next = this.#ready.first()!.item!;
    for (const earlier of this.#expected) {
      if (earlier.order! > next.calledAfter) return earlier.order! < next.order!;
      this.#expected.delete(earlier);
    }
    return false;
  }

  /** Holds no result back any more. It is called when a step that was waited for seems to have been removed. */
  expectNothing(): void {
    this.#expectsAny = false;
    this.#expected.clear();
  }

  take(): KnownStep {
    const step = this.#ready.shift()!;
    this.lastGiven = Math.max(this.lastGiven, step.order!);
    return step;
  }
}
