import { ignore } from '../model/errors.js';
import type { RedisAccess } from '../redis/open.js';
import { endsWithin } from '../util/async.js';
import { chunks } from '../util/collections.js';
import { randomText } from '../util/ids.js';
import { MAX_ARGUMENTS } from './redis-script-call.js';

const CLOSE_WAIT_MS = 250;
/** More receipts than this are needed only in a burst, and are deleted after it. */
const KEPT_RECEIPTS = 16;
const DELETE_AFTER_MS = 1000;

/**
 * Gives out the keys of receipts. A receipt holds the serial number of the last commit that was applied under it, so
 * each of the commits that are under way together needs its own.
 */
export class RedisReceipts {
  readonly #redis: RedisAccess;
  /** The receipts that no commit is using. */
  readonly #free: string[] = [];
  /** The receipts under which a request may still reach Redis late. They are not deleted early, but expire. */
  readonly #inDoubt = new Set<string>();
  #timer: NodeJS.Timeout | undefined;

  constructor(redis: RedisAccess) {
    this.#redis = redis;
  }

  take(): string {
    return this.#free.pop() ?? this.#redis.keys.receipt(randomText(12));
  }

  /** `isSettled` says that the commit was sent once and answered, so that no copy of it is on its way. */
  release(receipt: string, isSettled: boolean): void {
    if (!isSettled) this.#inDoubt.add(receipt);
    if (this.#free.push(receipt) > KEPT_RECEIPTS)
      this.#timer ??= setTimeout(() => this.#deleteSurplus(), DELETE_AFTER_MS).unref();
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer);
    await endsWithin(this.#delete(this.#free.splice(0)), CLOSE_WAIT_MS);
  }

  #deleteSurplus(): void {
    this.#timer = undefined;
    const surplus = this.#free.splice(0, Math.max(0, this.#free.length - KEPT_RECEIPTS));
    void this.#delete(surplus.filter((receipt) => !this.#inDoubt.delete(receipt)));
  }

  /** Never rejects, because a receipt that is not deleted expires. */
  async #delete(receipts: readonly string[]): Promise<void> {
    const { connection } = this.#redis;
    if (!connection.isReady) return;
    await Promise.all(
      Array.from(chunks(receipts, MAX_ARGUMENTS), (some) => connection.client.del(some)),
    ).catch(ignore);
  }
}
