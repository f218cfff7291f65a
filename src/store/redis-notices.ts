import { ignore, isMillraceError } from '../model/errors.js';
import type { RedisConnection } from '../redis/connection.js';
import { decodeNotice } from './redis-format.js';
import type { StoreListener, Subscription } from './store.js';
import { ALL_TASKS, isTaskTopic } from './topics.js';

const MAINTENANCE_MS = 1000;
/** A process that listens only to `FOR_WORKERS` pings Redis once in this many rounds of maintenance. */
const IDLE_PING_EVERY = 50;
/**
 * The topic that replaces the pattern `ALL_TASKS` where Redis refuses patterns. The scripts publish on it only while a
 * watcher keeps renewing its request.
 */
const WATCH_TOPIC = 'all';
const WATCH_TTL_MS = 60_000;

/** Makes the commit scripts publish every change of a task on this channel too, for the given time. */
export type RequestWatch = (channel: string, ttlMs: number) => Promise<unknown>;

interface NoticeChannel {
  readonly listeners: Set<StoreListener>;
  /**
   * - `new`: the first subscription has neither succeeded nor failed yet.
   * - `active`: the connection is subscribed.
   * - `interrupted`: the subscription has failed or was lost. The listeners get a `gap` once it is active again.
   */
  phase: 'new' | 'active' | 'interrupted';
  /** The try at subscribing that is under way. */
  joining?: Promise<void>;
}

/**
 * The subscriptions of a `RedisStore`, on a connection of their own. A *notice* is the message in which a script
 * publishes the records that it has changed. This class decodes notices for the listeners of each topic, and
 * subscribes again after a lost connection.
 */
export class RedisNotices {
  readonly #connection: RedisConnection;
  readonly #prefix: string;
  /** The channel of each topic. */
  readonly #channels = new Map<string, NoticeChannel>();
  readonly #maintenance: NodeJS.Timeout;
  readonly #requestWatch: RequestWatch;
  #roundsSincePing = 0;
  /**
   * Whether `ALL_TASKS` is subscribed to as a pattern. A pattern is tried first, because it also receives the notices
   * of release 0.1.0. Some servers and ACLs refuse patterns.
   */
  #usesPattern = true;

  /** Takes over the connection, which `close` closes. */
  constructor(connection: RedisConnection, prefix: string, requestWatch: RequestWatch) {
    this.#prefix = prefix;
    this.#requestWatch = requestWatch;
    this.#connection = connection;
    const { client } = this.#connection;
    client.on('message', (name: string, notice: string) => this.#deliver(name, notice));
    client.on('pmessage', (pattern: string, _name: string, notice: string) => this.#deliver(pattern, notice));
    client.on('close', () => this.#interrupt());
    // When a Cluster's client loses a node, it moves its subscriptions to another node and emits no `close`.
    client.on('-node', () => this.#interrupt());
    client.on('ready', () => this.#maintain());
    this.#maintenance = setInterval(() => this.#maintain(), MAINTENANCE_MS);
  }

  subscribe(topic: string, listener: StoreListener): Subscription {
    let channel = this.#channels.get(topic);
    if (!channel) {
      channel = { listeners: new Set(), phase: 'new' };
      this.#channels.set(topic, channel);
    }
    const { listeners } = channel;
    listeners.add(listener);
    // A channel without listeners stays until the next maintenance, because another listener often comes at once.
    return {
      ready: channel.phase === 'active' ? undefined : this.#join(topic, channel),
      close: () => listeners.delete(listener),
    };
  }

  close(): void {
    clearInterval(this.#maintenance);
    this.#channels.clear();
    this.#connection.close();
  }

  #deliver(name: string, notice: string): void {
    const topic = name.slice(this.#prefix.length);
    const listeners = this.#channels.get(topic === WATCH_TOPIC ? ALL_TASKS : topic)?.listeners;
    if (!listeners?.size) return;
    const changes = decodeNotice(notice);
    for (const listener of listeners) listener.changed(changes);
  }

  #interrupt(): void {
    for (const channel of this.#channels.values()) channel.phase = 'interrupted';
  }

  /** Subscribes to a topic, unless that is under way already. */
  #join(topic: string, channel: NoticeChannel): Promise<void> {
    if (channel.joining) return channel.joining;
    const { client } = this.#connection;
    channel.joining = this.#connection
      .call(() => (topic === ALL_TASKS ? this.#joinAll() : client.subscribe(this.#prefix + topic)))
      .then(
        () => {
          const wasInterrupted = channel.phase === 'interrupted';
          channel.joining = undefined;
          channel.phase = 'active';
          if (wasInterrupted) for (const listener of channel.listeners) listener.gap();
        },
        (error: unknown) => {
          channel.joining = undefined;
          channel.phase = 'interrupted';
          if (topic === ALL_TASKS || !isMillraceError(error, 'QUEUE_FULL')) throw error;
          // Redis 8.8 refuses subscriptions while it is full. A gap after each try makes the listeners poll instead.
          for (const listener of channel.listeners) listener.gap();
        },
      );
    channel.joining.catch(ignore);
    return channel.joining;
  }

  async #joinAll(): Promise<void> {
    const { client } = this.#connection;
    if (this.#usesPattern)
      await client.psubscribe(this.#prefix + ALL_TASKS).catch(() => (this.#usesPattern = false));
    if (this.#usesPattern) return;
    await client.subscribe(this.#prefix + WATCH_TOPIC);
    await this.#requestWatch(this.#prefix + WATCH_TOPIC, WATCH_TTL_MS);
  }

  #leave(topic: string): Promise<unknown> {
    const { client } = this.#connection;
    if (topic === ALL_TASKS && this.#usesPattern) return client.punsubscribe(this.#prefix + topic);
    return client.unsubscribe(this.#prefix + (topic === ALL_TASKS ? WATCH_TOPIC : topic));
  }

  /** Restores lost subscriptions, renews the request for `WATCH_TOPIC`, leaves unused channels and pings Redis. */
  #maintain(): void {
    if (!this.#connection.isReady) return;
    const { client } = this.#connection;
    for (const [topic, channel] of this.#channels) {
      if (channel.listeners.size > 0) {
        if (channel.phase !== 'active') void this.#join(topic, channel);
        else if (topic === ALL_TASKS && !this.#usesPattern)
          this.#requestWatch(this.#prefix + WATCH_TOPIC, WATCH_TTL_MS).catch(ignore);
      } else if (!channel.joining) {
        this.#channels.delete(topic);
        this.#leave(topic).catch(ignore);
      }
    }
    // A connection times out only while a command waits on it. Without the ping, a dead one could go unnoticed.
    const topics = Array.from(this.#channels.keys());
    if (topics.length === 0 || (!topics.some(isTaskTopic) && ++this.#roundsSincePing < IDLE_PING_EVERY))
      return;
    this.#roundsSincePing = 0;
    client.ping().catch(ignore);
  }
}
