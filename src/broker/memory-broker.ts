import TinyQueue from 'tinyqueue';
import { Notifier } from '../util/async.js';
import { systemClock, type Clock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import { randomText } from '../util/ids.js';
import {
  rankOf,
  recoveryInterval,
  type Broker,
  type Consumer,
  type Delivery,
  type Lease,
  type Pack,
  type TypeLimits,
} from './broker.js';

/** A pack that the broker holds, whether it is waiting or leased. */
interface StoredPack {
  readonly pack: Pack;
  /** The pack's place in the order of sending, which decides between equal ranks. */
  readonly sequence: number;
  rank: number;
  deliveries: number;
  /** The token of the current lease. It is undefined while the pack is waiting. */
  token?: string;
  /**
   * When the lease runs out. This is real time and not the broker's `Clock`, which a test may move, because a lease
   * measures whether a worker is alive.
   */
  leasedUntil: number;
}

/** The packs of one type. */
class PackQueue {
  readonly changed = new Notifier();
  readonly packs = new Map<string, StoredPack>();
  readonly waiting = new TinyQueue<StoredPack>([], (a, b) => a.rank - b.rank || a.sequence - b.sequence);
  readonly active = new Set<StoredPack>();
  limits: TypeLimits = {};
  paused = false;
  /** The current window of the rate limit: when it ends, and how many packs were taken in it. */
  window = { endsAt: 0, used: 0 };

  /** Returns when a pack can next be taken, or Infinity if waiting alone will not make one available. */
  availableAt(now: number): number {
    const { concurrency = Infinity, rateLimit } = this.limits;
    if (this.paused || this.waiting.length === 0 || this.active.size >= concurrency) return Infinity;
    return rateLimit && this.window.used >= rateLimit.max ? Math.max(this.window.endsAt, now) : now;
  }

  take(now: number, leaseMs: number): Delivery | undefined {
    if (this.availableAt(now) > now) return undefined;
    const { rateLimit } = this.limits;
    if (rateLimit && now >= this.window.endsAt) this.window = { endsAt: now + rateLimit.perMs, used: 0 };
    this.window.used++;
    const stored = this.waiting.pop()!;
    stored.token = randomText(8);
    stored.leasedUntil = Date.now() + leaseMs;
    this.active.add(stored);
    const { pack, token } = stored;
    return { pack, lease: { type: pack.type, pack: pack.id, token }, redelivered: ++stored.deliveries > 1 };
  }

  /** Puts the packs whose leases have run out back at the front of the queue. */
  requeueExpired(): void {
    for (const stored of this.active) {
      if (stored.leasedUntil > Date.now()) continue;
      this.active.delete(stored);
      stored.token = undefined;
      stored.rank = 0;
      this.waiting.push(stored);
      this.changed.notify();
    }
  }
}

/** The broker of local mode, which keeps its packs in this process's memory. */
export class MemoryBroker implements Broker {
  readonly #clock: Clock;
  readonly #queues = new Map<string, PackQueue>();
  #sent = 0;

  constructor(clock: Clock = systemClock) {
    this.#clock = clock;
  }

  async send(packs: readonly Pack[]): Promise<void> {
    for (const pack of packs) {
      const queue = this.#queueOf(pack.type);
      if (queue.packs.has(pack.id)) continue;
      const stored = { pack, sequence: this.#sent++, rank: rankOf(pack), deliveries: 0, leasedUntil: 0 };
      queue.packs.set(pack.id, stored);
      queue.waiting.push(stored);
      queue.changed.notify();
    }
  }

  consume(type: string, leaseMs: number): Consumer {
    const clock = this.#clock;
    const queue = this.#queueOf(type);
    let open = true;
    // `setImmediate` lets the other timers run first, so that a worker whose event loop was blocked renews its lease
    // before the lease is found expired.
    const recovery = setInterval(() => setImmediate(() => queue.requeueExpired()), recoveryInterval(leaseMs));
    return {
      async take(max) {
        const deliveries: Delivery[] = [];
        while (deliveries.length < max) {
          const delivery = queue.take(clock.now(), leaseMs);
          if (!delivery) break;
          deliveries.push(delivery);
        }
        return deliveries;
      },
      async wait() {
        const now = clock.now();
        const left = queue.availableAt(now) - now;
        if (!open || left === 0) return false;
        const cancelTimer = left === Infinity ? undefined : clock.after(left, () => queue.changed.notify());
        await queue.changed.wait();
        cancelTimer?.();
        return false;
      },
      async close() {
        open = false;
        clearInterval(recovery);
        queue.changed.notify();
      },
    };
  }

  async wake(type: string): Promise<void> {
    this.#queueOf(type).changed.notify();
  }

  async renew(leases: readonly Lease[], leaseMs: number): Promise<Lease[]> {
    return leases.filter((lease) => {
      const stored = this.#leased(lease);
      if (stored) stored.leasedUntil = Date.now() + leaseMs;
      return !stored;
    });
  }

  async acknowledge(leases: readonly Lease[]): Promise<void> {
    for (const lease of leases) {
      const stored = this.#leased(lease);
      if (!stored) continue;
      const queue = this.#queueOf(lease.type);
      queue.active.delete(stored);
      queue.packs.delete(lease.pack);
    }
  }

  async setLimits(type: string, limits: TypeLimits): Promise<void> {
    this.#queueOf(type).limits = limits;
    await this.wake(type);
  }

  async setPaused(type: string, paused: boolean): Promise<void> {
    this.#queueOf(type).paused = paused;
    await this.wake(type);
  }

  async paused(types: readonly string[]): Promise<string[]> {
    return types.filter((type) => this.#queues.get(type)?.paused);
  }

  async close(): Promise<void> {
    this.#queues.clear();
  }

  #queueOf(type: string): PackQueue {
    return getOrCreate(this.#queues, type, () => new PackQueue());
  }

  /** Returns the pack that a lease holds, or undefined if the lease is lost. */
  #leased({ type, pack, token }: Lease): StoredPack | undefined {
    const stored = this.#queues.get(type)?.packs.get(pack);
    return stored?.token === token ? stored : undefined;
  }
}
