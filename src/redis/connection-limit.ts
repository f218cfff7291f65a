import type { Redis } from 'ioredis';
import { ignore, messageOf } from '../model/errors.js';
import type { RedisClient } from './clients.js';
import { CONNECTION_LIMIT, isReply } from './failures.js';
import { nodesOf, type SideConnections } from './side-connections.js';

const PROBE_EVERY_MS = 1000;
/** For this long after the limit was seen, failures are blamed on it. That is longer than the time between probes. */
const VALID_MS = 3 * PROBE_EVERY_MS;
const WARN_EVERY_MS = 60_000;

const ADVICE =
  'Raise the limit, or run fewer processes: a worker needs three connections, and a producer up to two.';
const LIMIT_REACHED = `has reached its connection limit (maxclients). ${ADVICE}`;
/** At its limit, Redis closes a TLS connection before the handshake, so it cannot give the reason. */
const LIMIT_LIKELY = `closes new connections before the TLS handshake, as it does at its connection limit (maxclients). ${ADVICE}`;
const EARLY_CLOSE = /before secure TLS connection was established|ECONNRESET/;

/**
 * Finds out whether connections fail because Redis has reached its limit on clients.
 *
 * At its limit, Redis sends an error and closes the connection at once. ioredis mostly loses that error: it takes the
 * error for the reply to a command whose failure it ignores, or its second write fails first. So this class probes
 * with a side connection that writes only once, and therefore receives the error.
 */
export class ConnectionLimit {
  /** Called when the limit is seen, at most once a minute. */
  warn: (message: string) => void = ignore;
  readonly #sides: SideConnections;
  readonly #address: string;
  #finding: { message: string; at: number } | undefined;
  #probedAt = -Infinity;
  #warnedAt = -Infinity;

  constructor(sides: SideConnections, address: string) {
    this.#sides = sides;
    this.#address = address;
  }

  /** The explanation for a failed call, if Redis has been at its limit in the last few seconds. */
  get message(): string | undefined {
    const finding = this.#finding;
    return finding && performance.now() - finding.at < VALID_MS ? finding.message : undefined;
  }

  /** Probes for the limit whenever the client fails to connect. */
  watch(client: RedisClient): void {
    let wasReady = false;
    client.on('ready', () => (wasReady = true));
    client.on('reconnecting', () => {
      if (!wasReady) this.#probeNodes(client);
      wasReady = false;
    });
    client.on('node error', () => this.#probeNodes(client));
    client.on('error', (error: Error) => this.#noteError(error));
  }

  /** Notes a failed command. A Cluster's client connects to a node only for a command, so that may be the only sign. */
  noteFailure(client: RedisClient, error: unknown): void {
    if (isReply(error)) this.#noteError(error);
    else if (client.isCluster) this.#probeNodes(client);
  }

  #noteError(error: unknown): void {
    if (CONNECTION_LIMIT.test(messageOf(error))) this.#report(LIMIT_REACHED);
  }

  #probeNodes(client: RedisClient): void {
    const nodes = nodesOf(client);
    if (nodes.length === 0 || performance.now() - this.#probedAt < PROBE_EVERY_MS) return;
    this.#probedAt = performance.now();
    for (const node of nodes) this.#probeNode(node).catch(ignore);
  }

  async #probeNode(node: Redis): Promise<void> {
    // Redis checks the limit before the password, and AUTH would be a second write.
    const side = this.#sides.open(node, { username: undefined, password: undefined });
    side.on('error', (error: Error) => {
      const isBeforeHandshake = Boolean(side.options.tls) && side.status === 'connecting';
      if (isBeforeHandshake && EARLY_CLOSE.test(error.message)) this.#report(LIMIT_LIKELY);
      else this.#noteError(error);
    });
    await side.ping().catch((error: unknown) => this.#noteError(error));
    side.disconnect();
  }

  #report(description: string): void {
    const message = `Redis at ${this.#address} ${description}`;
    const at = performance.now();
    this.#finding = { message, at };
    if (at - this.#warnedAt < WARN_EVERY_MS) return;
    this.#warnedAt = at;
    this.warn(message);
  }
}
