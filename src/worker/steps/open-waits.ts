import type { InboxItem, StoredStep } from '../../queue/journal/entries.js';
import { RankedSet, type RankedHandle } from '../../store/ranked-set.js';
import { appendToGroup } from '../../util/collections.js';

export interface OpenWaitsCallbacks {
  /** Called when a step's `until` has come. */
  timeIsUp(step: StoredStep): void;
  /** Called when an item leaves the inbox, with the steps that it ends. The result of a dropped child ends none. */
  received(item: InboxItem, steps: readonly StoredStep[]): void;
}

/**
 * Matches a task's waiting steps with the items of its inbox and with the time. It ends them in the order in which
 * things happened, however late the task is resumed: a signal that was sent in time beats the timeout, and one that
 * was not does not. No call's cost grows with the number of children.
 */
export class OpenWaits {
  readonly #callbacks: OpenWaitsCallbacks;
  readonly #timers = new RankedSet<StoredStep>();
  readonly #timerByKey = new Map<string, RankedHandle<StoredStep>>();
  /** The steps of `ctx.waitFor` by their signal's name, in the order of their calls. */
  readonly #bySignal = new Map<string, StoredStep[]>();
  /** The steps of `ctx.run` by their child's id. */
  readonly #byChild = new Map<string, StoredStep[]>();
  /** The signals that no step has taken, by name, oldest first. */
  readonly #kept = new Map<string, InboxItem[]>();

  constructor(callbacks: OpenWaitsCallbacks) {
    this.#callbacks = callbacks;
  }

  /** The earliest time at which a wait ends by itself. */
  get nextAt(): number | undefined {
    return this.#timers.first()?.rank;
  }

  get hasChildren(): boolean {
    return this.#byChild.size > 0;
  }

  /** Whether nothing but time can end any of the waits. */
  get areAllTimed(): boolean {
    return this.#bySignal.size + this.#byChild.size === 0;
  }

  add(step: StoredStep): void {
    if (step.kind === 'waitFor') {
      const item = takeFromGroup(this.#kept, step.name, 0);
      if (item) return this.#callbacks.received(item, [step]);
      appendToGroup(this.#bySignal, step.name, step);
    }
    if (step.kind === 'run') appendToGroup(this.#byChild, step.task!, step);
    if (step.until === undefined) return;
    this.#timers.remove(this.#timerByKey.get(step.key));
    this.#timerByKey.set(step.key, this.#timers.add(step, step.until, step.number));
  }

  receive(item: InboxItem): void {
    this.passTime(item.at - 1);
    if (item.signal === undefined) {
      const steps = this.#byChild.get(item.task!) ?? [];
      this.#byChild.delete(item.task!);
      return this.#callbacks.received(item, steps);
    }
    // Of several waits for one name, an older one is most likely the loser of a race, which would swallow the signal.
    // So the signal goes to the latest. Among waits that were started together, it goes to the first.
    const waits = this.#bySignal.get(item.signal) ?? [];
    const index = waits.findIndex(({ calledAfter }) => calledAfter === waits.at(-1)!.calledAfter);
    const step = takeFromGroup(this.#bySignal, item.signal, index);
    if (!step) return appendToGroup(this.#kept, item.signal, item);
    this.#removeTimer(step);
    this.#callbacks.received(item, [step]);
  }

  /** Removes and returns the steps of `ctx.waitFor`. */
  takeSignalWaits(): StoredStep[] {
    const steps = Array.from(this.#bySignal.values()).flat();
    this.#bySignal.clear();
    for (const step of steps) this.#removeTimer(step);
    return steps;
  }

  /** Ends the waits whose `until` is at or before `time`. */
  passTime(time: number): void {
    while ((this.nextAt ?? Infinity) <= time) {
      const step = this.#timers.shift()!;
      this.#timerByKey.delete(step.key);
      if (step.kind === 'waitFor')
        takeFromGroup(this.#bySignal, step.name, this.#bySignal.get(step.name)!.indexOf(step));
      this.#callbacks.timeIsUp(step);
    }
  }

  #removeTimer({ key }: StoredStep): void {
    this.#timers.remove(this.#timerByKey.get(key));
    this.#timerByKey.delete(key);
  }
}

/** Removes and returns one item of a group, and deletes the group if that leaves it empty. */
function takeFromGroup<T>(groups: Map<string, T[]>, name: string, index: number): T | undefined {
  const group = groups.get(name);
  if (group?.length === 1) groups.delete(name);
  return group?.splice(index, 1)[0];
}
