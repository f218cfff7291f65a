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
  /** The keys of all the task's steps, stored or new. */
  readonly #all = new Set<string>();
  readonly #called = new Set<string>();
  /** For each kind and name, the occurrence up to which all have been called. */
  readonly #counts = new Map<string, number>();
  /** The stored steps of `ctx.run` by their child's name and input, the last called first. */
  readonly #children = new Map<string, StepCall[]>();

  constructor(scope: string, stored: readonly StepCall[]) {
    this.#scope = scope;
    for (const step of stored.toReversed()) {
      this.#all.add(step.key);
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
    const occurrence = this.#sameChild(name, digest) ?? this.#nextOccurrence(kind, name);
    const key = this.#keyOf(kind, name, occurrence);
    if (!this.#all.has(key) && this.#all.size >= MAX_STEPS) {
      const message =
        `A task can have at most ${MAX_STEPS.toLocaleString('en-US')} steps, and ${JSON.stringify(name)} is one more. ` +
        'Do more in each step, or push a new task that goes on from here.';
      throw withoutRetry(new MillraceError('TOO_LARGE', message));
    }
    this.#all.add(key);
    this.#called.add(key);
    return { key, kind, name, occurrence, digest, calledAfter };
  }

  #sameChild(name: string, digest: string | undefined): number | undefined {
    const candidates = digest === undefined ? undefined : this.#children.get(digest + name);
    let step = candidates?.pop();
    while (step && this.#called.has(step.key)) step = candidates!.pop();
    return step?.occurrence;
  }

  #nextOccurrence(kind: StepKind, name: string): number {
    const counter = `${kind}:${name}`;
    let count = this.#counts.get(counter) ?? 0;
    while (this.#called.has(this.#keyOf(kind, name, count + 1))) count++;
    this.#counts.set(counter, count);
    return count + 1;
  }

  #keyOf(kind: StepKind, name: string, occurrence: number): string {
    return `${this.#scope}${kind}:${occurrence}:${name}`;
  }
}
