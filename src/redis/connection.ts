import type { Redis } from 'ioredis';
import { closedError, MillraceError, RefusedRequest } from '../model/errors.js';
import { CALL_TIMEOUT_MS } from '../model/limits.js';
import { sleep } from '../util/async.js';
import { LinkedList, type LinkedListItem } from '../util/linked-list.js';
import type { RedisClient, RedisTarget } from './clients.js';
import { ConnectionLimit } from './connection-limit.js';
import { ConnectionState, RETRY_PAUSE_MS, type Admit } from './connection-state.js';
import {
  describeReply,
  isTemporary,
  isProtocolLimit,
  isReply,
  permanentFailure,
  unreachable,
} from './failures.js';
import type { RedisProbe } from './probe.js';
import { ProgressMonitor, TICK_MS } from './progress-monitor.js';
import { disconnect, SideConnections } from './side-connections.js';
import { SizeCheck, type RedisArguments } from './size-check.js';
import { handleFailedAsking, isSlotMoving, MAX_SLOT_MOVE_MS, unfinishedMove } from './slot-moves.js';

export type { Admit };

const FIRST_CONNECT_WAIT_MS = 1000;
/** An error reply of an unknown kind counts as a refusal of the request when it has come this often. */
const MAX_UNKNOWN_REPLIES = 3;
/** Once this many slow transfers of one call have been cut off, the call gets no more extra time. */
const MAX_BROKEN_TRANSFERS = 3;
/**
 * Before a request of this many characters, the monitors prepare to ask Redis how the upload is going. A shorter
 * request gets so little extra time in any case that asking is not worth a command.
 */
const LONG_REQUEST_LENGTH = 256 * 1024;

/** One call of `RedisConnection.call`, through all its tries. */
interface RedisCall extends LinkedListItem<RedisCall> {
  /** The command's arguments, if the command can be large. */
  readonly args: RedisArguments | undefined;
  /**
   * - `unsent`: the call waits for a usable connection, or for its next try.
   * - `sent`: the call waits for its reply.
   * - `slow`: as `sent`, but the call has been given more time, because its request or one ahead of it is still being
   *   transferred.
   * - `over`: the call has been resolved or rejected.
   */
  phase: 'unsent' | 'sent' | 'slow' | 'over';
  /** The ticks of `TICK_MS` that count towards the timeout. They start again from 0 while a slow transfer is moving. */
  ticks: number;
  /** How often the call has failed in the phase `slow`. */
  brokenTransfers: number;
  /** The ticks that the call has spent waiting for a Cluster to move its slot. They are not part of `ticks`. */
  slotMoveTicks: number;
  /** How often the connection was lost while the call waited for its reply. */
  losses: number;
  /** How often the call got an error reply that `failures.ts` does not know, while Redis served other requests. */
  unknownReplies: number;
  /** The error reply to the call's latest try, if it got one. The error of a timeout quotes it. */
  reply: Error | undefined;
  reject(error: Error): void;
}

/** The settings of a secondary connection, which is one that `openAnother` opens beside the main connection. */
interface SecondarySettings {
  /** How long a command may go without a reply. A connection that blocks needs longer than the default. */
  readonly silenceMs?: number;
  /** The connections of a process share one `ConnectionLimit`, so that it warns once for all of them. */
  readonly connectionLimit: ConnectionLimit;
}

/**
 * One connection to Redis, on which no call hangs and every failure is a `MillraceError`. It wraps an ioredis client.
 * A call waits until the client is usable, is sent again after a temporary failure, and times out after
 * `CALL_TIMEOUT_MS` unless a slow transfer is making progress.
 */
export class RedisConnection {
  /** The ioredis client. A command that is sent on it outside `call` is not repeated and has no call's timeout. */
  readonly client: RedisClient;
  readonly #target: RedisTarget;
  readonly #address: string;
  readonly #probe: RedisProbe;
  readonly #state: ConnectionState;
  /** The short-lived connections on which this connection asks Redis what is wrong. */
  readonly #sides = new SideConnections();
  readonly #sizeCheck: SizeCheck;
  readonly #connectionLimit: ConnectionLimit;
  /** A monitor for each server that the client talks to, and for each side connection of a size check. */
  readonly #monitors = new Map<Redis, ProgressMonitor>();
  /** The calls that are not over yet. */
  readonly #calls = new LinkedList<RedisCall>();
  readonly #ticker: NodeJS.Timeout;
  #closed = false;

  constructor(target: RedisTarget, probe: RedisProbe, admit?: Admit, secondary?: SecondarySettings) {
    this.#target = target;
    this.#address = target.address;
    this.#probe = probe;
    this.client = target.connect(secondary?.silenceMs);
    // BullMQ adds listeners for each task type. The limit cannot be 0, which means none, because BullMQ adds to it.
    this.client.setMaxListeners(1_000_000);
    handleFailedAsking(this.client);
    this.#state = new ConnectionState(this.client, target.address, admit);
    this.#sizeCheck = new SizeCheck(this.client, (node) => this.#openSide(node), probe, target.address);
    this.#connectionLimit = secondary?.connectionLimit ?? new ConnectionLimit(this.#sides, target.address);
    this.#connectionLimit.watch(this.client);
    // A secondary connection uploads nothing large, so ioredis's own timeout is enough for it.
    if (!secondary) {
      if (this.client.isCluster) this.client.on('+node', (node: Redis) => this.#monitor(node));
      else this.#monitor(this.client as Redis);
    }
    this.#ticker = setInterval(() => this.#tick(), TICK_MS);
  }

  get isReady(): boolean {
    return this.#state.isReady;
  }

  /** Sets the function to call, at most once a minute, when Redis turns this or a secondary connection away. */
  onConnectionLimit(warn: (message: string) => void): void {
    this.#connectionLimit.warn = warn;
  }

  /** Waits briefly for the first try at connecting. It rejects if Redis refuses, but not if Redis is unreachable. */
  async opened(): Promise<void> {
    const state = this.#state;
    const hasAnswer = (): boolean => state.isReady || Boolean(state.lastError ?? state.refusal);
    for (let ticks = 0; ticks * TICK_MS < FIRST_CONNECT_WAIT_MS && !hasAnswer(); ticks++)
      await state.changed.wait();
    if (state.refusal) throw state.refusal;
  }

  /**
   * Runs `command` once the connection is usable, and again after a temporary failure. The command must therefore be
   * safe to repeat. The call rejects with a `RefusedRequest` if Redis refuses this request but would serve others.
   *
   * Pass `args` for a command that can be large. Without them, a request that is too large for Redis cannot be told
   * from a failing connection.
   */
  call<T>(command: () => Promise<T>, args?: RedisArguments): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const call: RedisCall = {
        args,
        phase: 'unsent',
        ticks: 0,
        brokenTransfers: 0,
        slotMoveTicks: 0,
        losses: 0,
        unknownReplies: 0,
        reply: undefined,
        reject,
        older: undefined,
        newer: undefined,
      };
      this.#calls.add(call);
      this.#sendUntilAnswered(call, command).then(
        (reply) => {
          if (this.#finish(call)) resolve(reply);
        },
        (error: Error) => {
          if (this.#finish(call)) reject(error);
        },
      );
    });
  }

  /**
   * Runs a small command that must not wait behind a large transfer, such as the renewal of a lease. If this
   * connection is held up, the command is also sent on a new connection, and the first success counts. The command may
   * therefore be applied twice. In all else this method works as `call` does.
   */
  async callUrgently<T>(command: (client: RedisClient) => Promise<T>): Promise<T> {
    let isOver = false;
    let secondConnection: RedisConnection | undefined;
    const sendIfHeldUp = async (): Promise<T> => {
      while (!isOver && !this.#isHeldUp()) await this.#state.changed.wait();
      if (isOver || this.#closed) throw closedError();
      secondConnection = this.openAnother();
      const { client } = secondConnection;
      return secondConnection.call(() => command(client));
    };
    try {
      const direct = this.call(() => command(this.client));
      return await Promise.race([direct, sendIfHeldUp().catch(() => direct)]);
    } finally {
      isOver = true;
      secondConnection?.close();
    }
  }

  /** Opens a secondary connection to the same Redis. The caller must close it. */
  openAnother(silenceMs?: number): RedisConnection {
    return new RedisConnection(this.#target, this.#probe, undefined, {
      silenceMs,
      connectionLimit: this.#connectionLimit,
    });
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    clearInterval(this.#ticker);
    for (const call of this.#calls.toArray()) if (this.#finish(call)) call.reject(closedError());
    this.#state.changed.notify();
    this.#sides.close();
    disconnect(this.client);
  }

  /** Sends the command until it succeeds, fails permanently or is no longer wanted. `#tick` enforces the timeout. */
  async #sendUntilAnswered<T>(call: RedisCall, command: () => Promise<T>): Promise<T> {
    const state = this.#state;
    const isWanted = (): boolean => call.phase !== 'over';
    while (!this.#closed && isWanted()) {
      call.phase = 'unsent';
      if (state.refusal) throw state.refusal;
      if (!state.isReady) {
        await state.changed.wait();
        continue;
      }
      call.phase = 'sent';
      if (call.args && this.#sizeCheck.needsCheck(call.args, call.losses)) {
        const refusal = await this.#sizeCheck.refusalOf(call.args, isWanted);
        if (refusal) throw refusal;
        call.losses = 0;
        if (!isWanted() || !state.isReady) continue;
      }
      if (call.args && isLong(call.args)) for (const monitor of this.#monitors.values()) monitor.identify();
      try {
        return await command();
      } catch (error) {
        await this.#throwIfPermanent(call, error);
        if (state.isReady) state.lastError = error;
        if (!this.#closed) await sleep(RETRY_PAUSE_MS);
      }
    }
    throw closedError();
  }

  /** Notes a failed try on the call, and throws if the command should not be sent again. */
  async #throwIfPermanent(call: RedisCall, error: unknown): Promise<void> {
    if (call.phase === 'slow') call.brokenTransfers++;
    if (call.phase !== 'over') call.phase = 'unsent';
    if (call.args && isProtocolLimit(error)) this.#sizeCheck.noteRefusal(call.args);
    const permanent = permanentFailure(error, this.#address);
    if (permanent) throw permanent;
    if (isSlotMoving(error)) {
      call.slotMoveTicks += call.ticks;
      call.ticks = 0;
      if (call.slotMoveTicks * TICK_MS >= MAX_SLOT_MOVE_MS) throw unfinishedMove(this.#address);
      return;
    }
    call.reply = isReply(error) ? error : undefined;
    this.#connectionLimit.noteFailure(this.client, error);
    if (!isReply(error)) {
      call.losses++;
      return;
    }
    if (isTemporary(error)) return;
    // The reply is unknown. Proxies and hosted services have messages of their own, also for an outage. A probe tells
    // the cases apart: if it fails too, the server is at fault and not the request.
    const message = describeReply(error, this.#address);
    await this.#probe(this.client).catch(() => {
      throw new MillraceError('UNAVAILABLE', message);
    });
    if (++call.unknownReplies === MAX_UNKNOWN_REPLIES) throw new RefusedRequest('UNAVAILABLE', message);
  }

  /** Marks the call as over. Returns false if it was over already. */
  #finish(call: RedisCall): boolean {
    if (call.phase === 'over') return false;
    this.#calls.remove(call);
    call.phase = 'over';
    return true;
  }

  #monitor(node: Redis): ProgressMonitor {
    const monitor = new ProgressMonitor(node, this.#sides);
    this.#monitors.set(node, monitor);
    node.once('end', () => this.#monitors.delete(node));
    return monitor;
  }

  #isHeldUp(): boolean {
    return Array.from(this.#monitors.values()).some((monitor) => monitor.isHeldUp);
  }

  /** Opens a side connection for a size check. It gets a monitor, so that a slow upload does not time out on it. */
  async #openSide(node: Redis): Promise<Redis> {
    const side = this.#sides.open(node);
    const monitor = this.#monitor(side);
    await this.#probe(side).catch((error: unknown) => {
      side.disconnect();
      throw error;
    });
    monitor.identify();
    return side;
  }

  #timeoutErrorOf({ reply }: RedisCall): MillraceError {
    const { lastError, isReady } = this.#state;
    // The connection limit cannot be the cause while the connection is open. A Cluster's client is the exception,
    // because it is ready even if it cannot connect to some nodes.
    const limitMessage = isReady && !this.client.isCluster ? undefined : this.#connectionLimit.message;
    if (limitMessage) return new MillraceError('UNAVAILABLE', limitMessage);
    // If the server cannot be connected to any more, that says more than the last reply that it gave.
    const isGone = (lastError as NodeJS.ErrnoException | undefined)?.syscall === 'connect';
    return unreachable(this.#address, isGone ? lastError : (reply ?? lastError));
  }

  /** Gives more time to the calls that wait on a slow transfer, and rejects the calls whose time is up. */
  #tick(): void {
    let isMoving = false;
    for (const monitor of this.#monitors.values()) isMoving = monitor.tick() || isMoving;
    for (const call of this.#calls.toArray()) {
      if (isMoving && call.phase !== 'unsent' && call.brokenTransfers < MAX_BROKEN_TRANSFERS) {
        call.phase = 'slow';
        call.ticks = 0;
      }
      if (++call.ticks * TICK_MS < CALL_TIMEOUT_MS) continue;
      this.#finish(call);
      call.reject(this.#timeoutErrorOf(call));
    }
    this.#state.changed.notify();
  }
}

function isLong(args: RedisArguments): boolean {
  let length = 0;
  for (const argument of args) if (typeof argument === 'string') length += argument.length;
  return length >= LONG_REQUEST_LENGTH;
}
