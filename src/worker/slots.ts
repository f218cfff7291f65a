/** One task type's use of the worker's slots. A slot runs one task, or one batch. */
export interface SlotUser {
  readonly type: string;
  /** The number of slots that the type holds, for running handlers and for claims that are under way. */
  held: number;
  /** Whether each slot also takes a thread. A task that was claimed without one would use up its timeout waiting. */
  readonly needsThread: boolean;
}

/** The most slots that are lent at once. Each stands for a handler that stays in memory. */
const MAX_LOANS = 10_000;
const MAX_THREAD_LOANS = 64;

/**
 * Counts a worker's free slots and threads, and shares them among the task types that have work.
 *
 * A handler that waits for a child *lends* its slot. Otherwise enough parents would leave no slot for their children.
 * A type that is lending does not borrow, or the worker would take ever more parents while their children run
 * elsewhere. The exception is a type that is itself being waited for. A lender goes on as soon as its wait is over, so
 * the number of free slots can be negative for a while.
 */
export class Slots {
  readonly size: number;
  #free: number;
  #freeThreads: number;
  /** For each lent slot, the number of its handlers' waits. */
  readonly #loans = new Map<object, number>();
  /** For each type, the number of waits in which its handlers are lending. */
  readonly #lendingTypes = new Map<string, number>();
  /** For each type, the number of waits for its tasks. */
  readonly #awaitedTypes = new Map<string, number>();
  #lentThreads = 0;
  /** The index of the user that wins the next tie in `share`. */
  #turn = 0;

  constructor(size: number, threads: number) {
    this.size = size;
    this.#free = size;
    this.#freeThreads = threads;
  }

  get free(): number {
    return this.#free;
  }

  get lentThreads(): number {
    return this.#lentThreads;
  }

  /**
   * Lends a slot of `user` while its handler waits for a task of `awaitedType`. `slot` is any object that stands for the
   * slot. Returns the function that ends the wait, which must be called once, or undefined if no more can be lent.
   */
  lend(user: SlotUser, slot: object, awaitedType: string): (() => void) | undefined {
    const isFull = user.needsThread ? this.#lentThreads >= MAX_THREAD_LOANS : this.#loans.size >= MAX_LOANS;
    if (isFull && !this.#loans.has(slot)) return undefined;
    const count = (waits: number): void => {
      const loansBefore = this.#loans.size;
      addTo(this.#loans, slot, waits);
      addTo(this.#lendingTypes, user.type, waits);
      addTo(this.#awaitedTypes, awaitedType, waits);
      if (user.needsThread) this.#lentThreads += this.#loans.size - loansBefore;
    };
    count(1);
    return () => count(-1);
  }

  take(user: SlotUser, count: number): void {
    user.held += count;
    this.#free -= count;
    if (user.needsThread) this.#freeThreads -= count;
  }

  release(user: SlotUser, count: number): void {
    this.take(user, -count);
  }

  freeFor(user: SlotUser): number {
    const { type, needsThread } = user;
    const mayBorrow = this.#loans.size > 0 && (!this.#lendingTypes.has(type) || this.#awaitedTypes.has(type));
    const slots = this.#free + (mayBorrow ? this.#loans.size : 0);
    const threads = needsThread ? this.#freeThreads + (mayBorrow ? this.#lentThreads : 0) : Infinity;
    return Math.max(0, Math.min(slots, threads));
  }

  /**
   * Takes up to `max` slots for `users`, and returns how many each user got. Each slot goes to the user that holds
   * the fewest, so a type with slow handlers cannot crowd out a quick one. Users that hold equally many take turns.
   */
  share(users: readonly SlotUser[], max: number): number[] {
    if (users.length === 1) {
      const count = Math.min(max, this.freeFor(users[0]!));
      this.take(users[0]!, count);
      return [count];
    }
    const shares = users.map(() => 0);
    for (let left = max; left > 0; left--) {
      let chosen: number | undefined;
      for (let step = 0; step < users.length; step++) {
        const index = (this.#turn + step) % users.length;
        const user = users[index]!;
        if (this.freeFor(user) > 0 && (chosen === undefined || user.held < users[chosen]!.held))
          chosen = index;
      }
      if (chosen === undefined) break;
      this.take(users[chosen]!, 1);
      shares[chosen]!++;
      this.#turn = chosen + 1;
    }
    return shares;
  }
}

/** Adds to a count, and deletes it when it reaches zero. */
function addTo<Key>(counts: Map<Key, number>, key: Key, amount: number): void {
  const count = (counts.get(key) ?? 0) + amount;
  if (count === 0) counts.delete(key);
  else counts.set(key, count);
}
