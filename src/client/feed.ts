import { isDeepStrictEqual } from 'node:util';
import type { RecordFeed, WatchFilter } from '../model/backend.js';
import { isMillraceError } from '../model/errors.js';
import { isFinal, type RawRecord } from '../model/record.js';
import { Notifier, deferred, sleep } from '../util/async.js';
import type * as wire from '../wire/messages.generated.js';
import { BATCH_LENGTH } from '../wire/protocol.js';
import { fromTask, taskLength } from '../wire/tasks.js';
import type { GatewayCaller } from './gateway-caller.js';

/** Past this many unread characters the stream is paused, so that the backlog builds up on the gateway and not here. */
const READ_AHEAD_LENGTH = 4 * BATCH_LENGTH;
/** The wait before a new stream after the gateway has reported that its store is unavailable. */
const RETRY_MS = 250;

/**
 * The records of one `watch` on a client. It reads a `Watch` stream, and opens a new stream whenever its gateway goes
 * away. Changes that are made between two streams are missed, but a watch of one id catches up.
 */
export class RemoteFeed implements RecordFeed {
  readonly #caller: GatewayCaller;
  readonly #filter: WatchFilter;
  readonly #onClose: () => void;
  readonly #listening = deferred();
  readonly ready = this.#listening.promise;
  /** Aborts when the feed has ended, for whatever reason. */
  readonly #streamAbort = new AbortController();
  readonly #arrived = new Notifier();
  readonly #taken = new Notifier();
  #unread: RawRecord[] = [];
  #unreadLength = 0;
  #failure: unknown;
  /** In a watch of one id, the latest record that was received. */
  #latest: wire.Task | undefined;

  constructor(caller: GatewayCaller, filter: WatchFilter, onClose: () => void) {
    this.#caller = caller;
    this.#filter = filter;
    this.#onClose = onClose;
    this.#keepStreaming().then(
      () => this.#stop(),
      (error: unknown) => this.#stop(error),
    );
  }

  async next(): Promise<RawRecord[] | undefined> {
    while (this.#unread.length === 0) {
      if (this.#failure) throw this.#failure;
      if (this.#streamAbort.signal.aborted) return undefined;
      await this.#arrived.wait();
    }
    return this.#takeUnread();
  }

  close(): void {
    this.#takeUnread();
    this.#stop();
  }

  async #keepStreaming(): Promise<void> {
    const request = { id: this.#filter.id ?? '', type: this.#filter.type ?? '' };
    const { signal } = this.#streamAbort;
    for (let isFirstStream = true; !signal.aborted; isFirstStream = false) {
      // The client's other calls are held back until the gateway is listening, so that the watch sees their effects.
      const release = this.#caller.hold();
      const receive = ({ tasks }: wire.WatchResponse): Promise<void> | undefined => {
        // The first response of a stream is empty, and says that the gateway is listening.
        if (tasks.length > 0) return this.#receiveTasks(tasks);
        release();
        this.#listening.resolve();
        return undefined;
      };
      try {
        const policy = {
          timeLimit: isFirstStream ? 'untilAnswered' : 'none',
          signal,
          ignoreHolds: true,
        } as const;
        if ((await this.#caller.stream('Watch', request, receive, policy)) === 'ended') return;
      } catch (error) {
        // Once a watch has begun, it outlasts an outage of the store, also one that a later gateway reports.
        if (isFirstStream || !isMillraceError(error, 'UNAVAILABLE')) throw error;
        await sleep(RETRY_MS, signal);
      } finally {
        release();
      }
    }
  }

  /**
   * Buffers records for `next`. If the buffer is full, it returns a promise that pauses the stream until it is read.
   */
  #receiveTasks(tasks: readonly wire.Task[]): Promise<void> | undefined {
    for (const task of tasks) {
      // A new stream for one id starts with the current record, which the previous stream may have delivered already.
      if (isDeepStrictEqual(task, this.#latest)) continue;
      const record = fromTask(task);
      this.#unread.push(record);
      this.#unreadLength += taskLength(task);
      if (this.#filter.id === undefined) continue;
      this.#latest = task;
      if (isFinal(record.state)) this.#stop();
    }
    this.#arrived.notify();
    return this.#unreadLength > READ_AHEAD_LENGTH ? this.#taken.wait() : undefined;
  }

  #takeUnread(): RawRecord[] {
    const records = this.#unread;
    this.#unread = [];
    this.#unreadLength = 0;
    this.#taken.notify();
    return records;
  }

  #stop(failure?: unknown): void {
    if (this.#streamAbort.signal.aborted) return;
    this.#failure = failure;
    this.#streamAbort.abort();
    this.#listening.resolve();
    this.#arrived.notify();
    this.#onClose();
  }
}
