/** One task type's use of the worker's slots. A slot runs one task, or one batch. */
export interface SlotUser {
  /** The number of slots that the type holds, for running handlers and for claims that are under way. */
  held: number;
  /** Whether each slot also takes a thread. A task that was claimed without one would use up its timeout waiting. */
  readonly needsThread: boolean;
}

/** Counts a worker's free slots and threads, and shares them among the task types that have work. */
export class Slots {
  readonly size: number;
  #free: number;
  #freeThreads: number;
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

  take(user: SlotUser, count: number): void {
    user.held += count;
    this.#free -= count;
    if (user.needsThread) this.#freeThreads -= count;
  }

  release(user: SlotUser, count: number): void {
    this.take(user, -count);
  }

  freeFor(user: SlotUser): number {
    return user.needsThread ? Math.min(this.#free, this.#freeThreads) : this.#free;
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
