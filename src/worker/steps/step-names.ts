import { MillraceError } from '../../model/errors.js';
import { MAX_STEPS } from '../../model/limits.js';
import type { StepKind } from '../../model/steps.js';
import { withoutRetry } from '../../model/stored-error.js';
import type { StepCall } from '../../queue/journal/entries.js';
import { appendToGroup } from '../../util/collections.js';

/** Gives each call of a handler the identity that it had in earlier executions: its kind, its name and its count. */
export class StepNames {
  /** Put before each key. It keeps a fallback's steps apart from the handler's. */
  readonly #scope: string;
  readonly #stored = new Set<string>();
  /** The number of the task's steps, stored or new. */
  #size: number;
  readonly #called = new Set<string>();
  /** For each name that has been used again, the occurrence up to which all have been called, by the first one's key. */
  readonly #counts = new Map<string, number>();
  /** The stored steps of `ctx.run` by their child's name and input, the last called first. */
  readonly #children = new Map<string, StepCall[]>();

  constructor(scope: string, stored: readonly StepCall[]) {
    this.#scope = scope;
    this.#size = stored.length;
    for (const step of stored.toReversed()) {
      this.#stored.add(step.key);
      if (step.digest !== undefined && step.key === this.#keyOf(step.kind, step.name, step.occurrence))
        appendToGroup(this.#children, step.digest + step.name, step);
    }
  }

  /**
   * Identifies the next call. Children have no names of their own, so a call of `ctx.run` first looks for
   * a stored child with the same input. That keeps a reordered call from getting another child's output. Otherwise it
   * goes by the count, so that an input with a timestamp in it does not start a new child in every replay.
   */
  next(kind: StepKind, name: string, digest: string | undefined, calledAfter: number): StepCall {
    const firstKey = this.#keyOf(kind, name, 1);
    const occurrence = this.#sameChild(name, digest) ?? this.#nextOccurrence(kind, name, firstKey);
    const key = occurrence === 1 ? firstKey : this.#keyOf(kind, name, occurrence);
    const isNew = !this.#stored.has(key);
    if (isNew && this.#size >= MAX_STEPS) {
      const message =
        `A task can have at most ${MAX_STEPS.toLocaleString('en-US')} steps, and ${JSON.stringify(name)} is one more. ` +
        'Do more in each step, or push a new task that goes on from here.';
      throw withoutRetry(new MillraceError('TOO_LARGE', message));
    }
    if (isNew) this.#size++;
    this.#called.add(key);
    return { key, kind, name, occurrence, digest, calledAfter };
  }

  #sameChild(name: string, digest: string | undefined): number | undefined {
    const candidates = digest === undefined ? undefined : this.#children.get(digest + name);
    let step = candidates?.pop();
    while (step && this.#called.has(step.key)) step = candidates!.pop();
    return step?.occurrence;
  }

  #nextOccurrence(kind: StepKind, name: string, firstKey: string): number {
    if (!this.#called.has(firstKey)) return 1;
    let count = this.#counts.get(firstKey) ?? 1;
    while (this.#called.has(this.#keyOf(kind, name, count + 1))) count++;
    this.#counts.set(firstKey, count);
    return count + 1;
  }

  #keyOf(kind: StepKind, name: string, occurrence: number): string {
    return `${this.#scope}${kind}:${occurrence}:${name}`;
  }
}
