import type { Redis } from 'ioredis';
import { ignore } from '../model/errors.js';
import { FreezeDetector } from '../util/freeze-detector.js';
import { isReply, SilenceError } from './failures.js';
import { disconnect, type SideConnections } from './side-connections.js';
import { sizeOf } from './size-check.js';

/**
 * The interval of the ticks in which timeouts are counted. Ticks stop while a handler blocks the event loop, so such a
 * handler does not look like an outage, as it would if time were measured.
 */
export const TICK_MS = 250;
/** A connection is dropped when commands wait on it and nothing has moved for this long. */
const SILENCE_MS = 5000;
/**
 * The same limit for a connection that has received nothing since the process was frozen. Such a connection is often
 * dead, and the full limit would leave a call too little of its time to connect again.
 */
const SILENCE_AFTER_FREEZE_MS = 1000;
/** Redis is asked about an upload that has had no answer for this long. */
const ASK_AFTER_MS = 1000;
/** If Redis cannot be asked how an upload is going, the network is assumed to be at least this fast. */
const MIN_BYTES_PER_SECOND = 32 * 1024;
/** One late tick proves nothing, because a busy process may not have read its socket in that time. */
const HELD_UP_AFTER_TICKS = 2;

type QueuedCommand = NonNullable<ReturnType<Redis['commandQueue']['peekFront']>>;

/**
 * Tells a slow connection to one server from a dead one, and drops a dead one. It replaces ioredis's `socketTimeout`,
 * which notices only bytes that arrive and so would cut off a long upload.
 *
 * Redis sends nothing while it receives a request. This process cannot see how far an upload has come either, because
 * the kernel and any tunnel buffer megabytes at once. So the monitor asks Redis on a side connection.
 */
export class ProgressMonitor {
  readonly #node: Redis;
  readonly #sides: SideConnections;
  /** The socket for which `CLIENT ID` was sent, and the id if Redis has replied. */
  #identity: { readonly stream: Redis['stream']; id?: number } | undefined;
  readonly #freezes = new FreezeDetector();
  #isSilentSinceFreeze = false;
  #bytesRead = 0;
  /** The command that was last in line at the previous tick. */
  #lastInLine: QueuedCommand | undefined;
  /**
   * The command that is first in line, with its size and the ticks that it has waited there. If any command is being
   * uploaded, it is this one.
   */
  #firstInLine: { command: QueuedCommand; bytes: number; ticks: number } | undefined;
  /** The number of consecutive ticks at which a command from before the previous tick was still waiting. */
  #lateTicks = 0;
  /** The number of consecutive late ticks at which nothing had moved. */
  #silentTicks = 0;
  #side: Redis | undefined;
  /**
   * The state of the question whether Redis is still receiving the upload.
   * - `none`: no question is under way.
   * - `asked`: the answer is awaited.
   * - `confirmed`: the upload is moving, and the next tick counts that as progress.
   */
  #uploadQuery: 'none' | 'asked' | 'confirmed' = 'none';

  constructor(node: Redis, sides: SideConnections) {
    this.#node = node;
    this.#sides = sides;
    node.options.socketTimeout = undefined;
    node.on('close', () => this.#reset());
  }

  /** Whether a command that is sent now would wait a long time behind other commands. */
  get isHeldUp(): boolean {
    return this.#lateTicks >= HELD_UP_AFTER_TICKS;
  }

  /**
   * Asks Redis for this connection's id, by which the monitor can ask about the connection later. Call it before a
   * long upload, because the request could not overtake the upload.
   */
  identify(): void {
    const { stream, status } = this.#node;
    if (status !== 'ready' || this.#identity?.stream === stream) return;
    const identity: { stream: typeof stream; id?: number } = (this.#identity = { stream });
    this.#node.client('ID').then((id) => (identity.id = id), ignore);
  }

  /** Must be called every `TICK_MS`. Returns whether commands are waiting on a connection that is slow but moving. */
  tick(): boolean {
    const waiting = this.#node.commandQueue.toArray();
    const isLate = this.#lastInLine !== undefined && waiting.includes(this.#lastInLine);
    const bytesRead = (this.#node.stream as Redis['stream'] | undefined)?.bytesRead ?? 0;
    const hasMoved = bytesRead !== this.#bytesRead || this.#uploadQuery === 'confirmed';
    this.#isSilentSinceFreeze = this.#freezes.check() || (this.#isSilentSinceFreeze && !hasMoved);
    this.#lastInLine = waiting.at(-1);
    this.#bytesRead = bytesRead;
    if (this.#uploadQuery === 'confirmed') this.#uploadQuery = 'none';
    if (!isLate) {
      this.#reset();
      return false;
    }

    const command = waiting[0]!;
    if (this.#firstInLine?.command !== command) {
      this.#firstInLine = { command, bytes: sizeOf(command.command.args).total, ticks: 0 };
    }
    this.#firstInLine.ticks++;
    this.#lateTicks++;
    this.#silentTicks = hasMoved ? 0 : this.#silentTicks + 1;
    const silentMs = this.#silentTicks * TICK_MS;
    const isUpload = this.#firstInLine.bytes >= MIN_BYTES_PER_SECOND;
    const limitMs = this.#isSilentSinceFreeze && !isUpload ? SILENCE_AFTER_FREEZE_MS : SILENCE_MS;
    if (silentMs >= limitMs) this.#node.stream.destroy(new SilenceError());
    else if (silentMs >= ASK_AFTER_MS && isUpload) void this.#askAboutUpload();
    return hasMoved;
  }

  #reset(): void {
    this.#lateTicks = this.#silentTicks = 0;
    if (this.#side) disconnect(this.#side);
    this.#firstInLine = this.#side = undefined;
  }

  async #askAboutUpload(): Promise<void> {
    if (this.#uploadQuery !== 'none') return;
    this.#uploadQuery = 'asked';
    const upload = this.#firstInLine!;
    const isReceiving = await this.#isReceiving().catch(() => false);
    const mayBeUnderWay = (upload.ticks * TICK_MS) / 1000 < upload.bytes / MIN_BYTES_PER_SECOND;
    this.#uploadQuery = (isReceiving ?? mayBeUnderWay) && upload === this.#firstInLine ? 'confirmed' : 'none';
  }

  /**
   * Asks whether Redis has read from the connection in the last second or so. Resolves with undefined if Redis is
   * reachable but does not say, as when the ACL or a proxy forbids CLIENT.
   */
  async #isReceiving(): Promise<boolean | undefined> {
    if (!this.#side || this.#side.status === 'end') this.#side = this.#sides.open(this.#node);
    const id = this.#identity?.stream === this.#node.stream ? this.#identity.id : undefined;
    try {
      if (id === undefined) {
        await this.#side.ping();
        return undefined;
      }
      const line = String(await this.#side.client('LIST', 'ID', id));
      if (line === '') return false;
      const [, idleSeconds, flags] = / idle=(\d+) flags=(\S+)/.exec(line) ?? [];
      // The flag `b` marks a blocked client, as under CLIENT PAUSE. Redis reads from such a client but serves nothing.
      return flags === undefined ? undefined : Number(idleSeconds) <= 1 && !flags.includes('b');
    } catch (error) {
      return isReply(error) ? undefined : false;
    }
  }
}
