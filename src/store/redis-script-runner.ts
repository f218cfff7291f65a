import { createHash } from 'node:crypto';
import { messageOf } from '../model/errors.js';
import type { RedisClient } from '../redis/clients.js';
import * as scripts from './redis-scripts.js';

export type ScriptName = keyof typeof scripts;
export type ScriptArgument = string | number;

/** The SHA-1 digest of each script that this process has sent. Redis knows a loaded script by it. */
const digests: Partial<Record<ScriptName, string>> = {};

/**
 * Sends the store's Lua scripts on one client: the whole text at a script's first use on a connection, and its digest
 * from then on. ioredis's `defineCommand` does the same, but makes a class for each script and client. With that many
 * classes, V8 cannot optimize the code that every command passes through.
 */
export class RedisScriptRunner {
  readonly #client: RedisClient;
  readonly #loaded = new Set<ScriptName>();

  constructor(client: RedisClient) {
    this.#client = client;
    client.on('close', () => this.#loaded.clear());
  }

  /** Sends a script once. It neither repeats the call after a failure nor times it. */
  send<Reply>(script: ScriptName, keys: readonly string[], args: readonly ScriptArgument[]): Promise<Reply> {
    if (!this.#loaded.has(script)) return this.#sendText(script, keys, args);
    const digest = (digests[script] ??= createHash('sha1').update(scripts[script]).digest('hex'));
    return (this.#client.evalsha(digest, keys.length, ...keys, ...args) as Promise<Reply>).catch(
      (error: unknown) => {
        // The server's scripts were flushed, or a Cluster has moved the namespace to another node.
        if (messageOf(error).includes('NOSCRIPT')) return this.#sendText(script, keys, args);
        throw error;
      },
    );
  }

  #sendText<Reply>(
    script: ScriptName,
    keys: readonly string[],
    args: readonly ScriptArgument[],
  ): Promise<Reply> {
    this.#loaded.add(script);
    return this.#client.eval(scripts[script], keys.length, ...keys, ...args) as Promise<Reply>;
  }
}
