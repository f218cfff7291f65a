import type { Redis } from 'ioredis';
import { MillraceError } from '../model/errors.js';
import { Notifier, sleep } from '../util/async.js';
import type { RedisClient } from './clients.js';
import {
  connectionRefusal,
  describeReply,
  isTemporary,
  isRefusedSelect,
  isReply,
  permanentFailure,
} from './failures.js';

/** The pause before a failed command is sent again. */
export const RETRY_PAUSE_MS = 50;

/**
 * Decides whether a new connection may be used, before any call is sent on it. It resolves with undefined to admit the
 * connection, or with the error with which calls are then refused.
 */
export type Admit = (client: RedisClient) => Promise<MillraceError | undefined>;

/** Follows an ioredis client through its reconnections, and knows whether calls may be sent on it and if not, why. */
export class ConnectionState {
  /** Notified whenever `isReady`, `lastError` or `refusal` may have changed. */
  readonly changed = new Notifier();
  /** The latest error since the connection last became ready. */
  lastError: unknown;
  /** An error that waiting will not mend, such as a wrong password. The next try at connecting clears it. */
  refusal: MillraceError | undefined;
  readonly #client: RedisClient;
  readonly #address: string;
  /** The call of `admit` for the present connection, while that call is under way. */
  #admission: Promise<void> | undefined;
  /**
   * Whether the client has emitted `ready`. ioredis sets its status to `ready` a moment before it emits the event, and
   * a command that was sent in that moment would bypass the admission.
   */
  #hasEmittedReady = false;

  constructor(client: RedisClient, address: string, admit: Admit | undefined) {
    this.#client = client;
    this.#address = address;
    client.on('error', (error: Error & { lastNodeError?: Error }) => {
      this.lastError = error.lastNodeError ?? error;
      // The first refusal in a try at connecting is kept, because it causes the errors that follow it.
      this.refusal ??= connectionRefusal(this.lastError, address);
      // After a refused SELECT, ioredis would carry on in database 0. Refusing calls is not enough to prevent that,
      // because BullMQ sends commands that do not pass through `RedisConnection`.
      if (isRefusedSelect(error)) (client as Redis).stream.destroy();
      this.changed.notify();
    });
    client.on('connecting', () => {
      this.refusal = undefined;
      this.#hasEmittedReady = false;
    });
    client.on('ready', () => {
      this.lastError = this.refusal = undefined;
      this.#hasEmittedReady = true;
      if (admit) this.#admit(admit);
      else this.changed.notify();
    });
  }

  get isReady(): boolean {
    return this.#client.status === 'ready' && this.#hasEmittedReady && !this.refusal && !this.#admission;
  }

  /**
   * Runs the admission, and runs it again after a temporary failure. The answer for an earlier connection is ignored.
   */
  #admit(admit: Admit): void {
    const conclude = (refusal: MillraceError | undefined): void => {
      if (this.#admission !== admission) return;
      this.#admission = undefined;
      this.refusal = refusal;
      this.changed.notify();
    };
    const admission: Promise<void> = admit(this.#client).then(conclude, async (error: unknown) => {
      const permanent = permanentFailure(error, this.#address);
      // This error applies to every call, so it must not stay a `RefusedRequest`, which blames a single request.
      if (permanent) return conclude(new MillraceError(permanent.code, permanent.message));
      if (isReply(error) && !isTemporary(error)) {
        return conclude(new MillraceError('UNAVAILABLE', describeReply(error, this.#address)));
      }
      if (isReply(error)) this.lastError = error;
      await sleep(RETRY_PAUSE_MS);
      if (this.#admission === admission && this.#client.status === 'ready') this.#admit(admit);
    });
    this.#admission = admission;
  }
}
