import type { Redis } from 'ioredis';
import type { RefusedRequest } from '../model/errors.js';
import type { RedisClient } from './clients.js';
import { isProtocolLimit, isReply, SilenceError, tooLarge } from './failures.js';
import type { RedisProbe } from './probe.js';
import { nodesOf } from './side-connections.js';

export type RedisArguments = readonly (string | number)[];

/** Redis's limits on a request's size cannot be set below 1 MiB, so a smaller request is never too large. */
const MIN_LIMIT_BYTES = 1_000_000;
/** The length in characters of the pieces in which a request's bytes are sent. As UTF-8 a piece is under any limit. */
const PIECE_LENGTH = 128 * 1024;
/** A large request is checked once it has lost its connection this often. A single loss is usually chance. */
const CHECK_AFTER_LOSSES = 2;

/** Resolves with a side connection to the same server as `node`, once the server has answered on it. */
type OpenSideConnection = (node: Redis) => Promise<Redis>;

/** A request's size in bytes. Redis limits the longest argument, and a proxy may limit the total. */
interface RequestSize {
  readonly longest: number;
  readonly total: number;
}

export function sizeOf(args: readonly unknown[]): RequestSize {
  let longest = 0;
  let total = 0;
  for (const argument of args) {
    const bytes = Buffer.byteLength(Buffer.isBuffer(argument) ? argument : String(argument));
    longest = Math.max(longest, bytes);
    total += bytes;
  }
  return { longest, total };
}

/**
 * Finds out whether a request's size is what makes Redis close the connection.
 *
 * At `client-query-buffer-limit` Redis closes the connection without a reply, and at `proto-max-bulk-len` its reply is
 * often lost to a write error. Both look like a failing network, and hosted services forbid reading the limits with
 * CONFIG. So this class sends the request's arguments in a probe on side connections, where they harm no other call.
 * The request is too large if the probe ends three connections, while a fourth connection stays open throughout and
 * carries the same bytes in pieces.
 */
export class SizeCheck {
  readonly #client: RedisClient;
  readonly #openSide: OpenSideConnection;
  readonly #probe: RedisProbe;
  readonly #address: string;
  /** The size of the last request that was too large. Each finding is a new object, so identity tells them apart. */
  #refused: RequestSize | undefined;
  /** The check that was queued last. Checks run one at a time, so that they need only two connections at once. */
  #latestCheck: Promise<unknown> = Promise.resolve();

  constructor(client: RedisClient, openSide: OpenSideConnection, probe: RedisProbe, address: string) {
    this.#probe = probe;
    this.#client = client;
    this.#openSide = openSide;
    this.#address = address;
  }

  /** Returns whether to check a request before sending it. `losses` is how often it has lost its connection. */
  needsCheck(args: RedisArguments, losses: number): boolean {
    if (losses >= CHECK_AFTER_LOSSES) return sizeOf(args).total >= MIN_LIMIT_BYTES;
    return this.#refused !== undefined && sizeOf(args).longest >= this.#refused.longest;
  }

  /** Remembers that a request was too large, so that the next one of its size does not end the shared connection. */
  noteRefusal(args: RedisArguments): void {
    const size = sizeOf(args);
    if (size.longest >= MIN_LIMIT_BYTES) this.#refused = size;
  }

  /** Resolves with an error if the request is too large, and with undefined if it fits or the check itself fails. */
  async refusalOf(args: RedisArguments, isWanted: () => boolean): Promise<RefusedRequest | undefined> {
    const size = sizeOf(args);
    const earlier = this.#refused;
    const checking = this.#latestCheck.then(async () => {
      // The limit may have been raised, so only a finding that was made while this check waited is trusted.
      const found = this.#refused === earlier ? undefined : this.#refused;
      if (found && size.longest >= found.longest && size.total >= found.total) return true;
      if (!isWanted()) return false;
      const isTooLarge = await this.#isTooLarge(args);
      if (isTooLarge) this.noteRefusal(args);
      else if (size.longest >= (this.#refused?.longest ?? Infinity)) this.#refused = undefined;
      return isTooLarge;
    });
    const isTooLarge = checking.catch(() => false);
    this.#latestCheck = isTooLarge;
    if (!(await isTooLarge)) return undefined;
    const evidence = `it closes the connection at a request of ${size.total} bytes`;
    return tooLarge(this.#address, `${evidence}; see its proto-max-bulk-len and client-query-buffer-limit`);
  }

  /** Runs the probes. It rejects if a connection fails in a way that the request's size does not explain. */
  async #isTooLarge(args: RedisArguments): Promise<boolean> {
    const nodes = nodesOf(this.#client);
    const node = nodes.find(({ status }) => status === 'ready') ?? nodes[0]!;
    const control = await this.#openSide(node);
    try {
      if (!(await this.#endsConnection(node, args))) return false;
      const text = args.join('');
      const pieces = Array.from({ length: Math.ceil(text.length / PIECE_LENGTH) }, (_, index) =>
        text.slice(index * PIECE_LENGTH, (index + 1) * PIECE_LENGTH),
      );
      await Promise.all(pieces.map((piece) => this.#probe(control, [piece])));
      if (!(await this.#endsConnection(node, args)) || !(await this.#endsConnection(node, args)))
        return false;
      await this.#probe(control);
      return true;
    } finally {
      control.disconnect();
    }
  }

  /**
   * Sends the arguments in a probe on a new side connection, and resolves with whether Redis closed that connection.
   */
  async #endsConnection(node: Redis, args: RedisArguments): Promise<boolean> {
    const side = await this.#openSide(node);
    try {
      return await this.#probe(side, args).then(
        () => false,
        (error: unknown) => {
          if (isReply(error)) return isProtocolLimit(error);
          // This process's own timeout says nothing about a limit.
          if (side.stream.errored instanceof SilenceError) throw error;
          return true;
        },
      );
    } finally {
      side.disconnect();
    }
  }
}
