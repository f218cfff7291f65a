import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { LEASES_TYPE } from '#internal/model/limits.js';
import { RedisKeys } from '#internal/redis/keys.js';
import { freePort } from '../support/ports.js';
import { DURABLE, TestRedis } from '../support/redis.js';
import { infoOf, type Servers } from './servers.js';
import { STALL_MS, until } from './until.js';

const SLOTS = 16_384;
/** Redis gives up a manual fail-over after 5 s. */
const FAIL_OVER_ATTEMPT_MS = 6000;
const SETTINGS = {
  'cluster-enabled': 'yes',
  // A replica that took over by itself could lack writes that were acknowledged.
  'cluster-replica-no-failover': 'yes',
  'cluster-allow-replica-migration': 'no',
  'repl-diskless-sync-delay': '0',
};

interface Shard {
  master: TestRedis;
  replica: TestRedis;
}

/**
 * A durable Cluster of three masters. The slots of the namespace's tasks and leases move between two of them, which
 * have a replica each. `redis-cli` moves a master's lowest slots, so those two own only one more slot each, from
 * the top, and the third master owns all the rest.
 */
export class ClusterServers implements Servers {
  readonly nodes: TestRedis[] = [];
  /** The first one holds the namespace. */
  #shards: [Shard, Shard] | undefined;
  #movingSlots: number[] = [];

  get url() {
    return `redis+cluster://${this.nodes.map(({ port }) => `127.0.0.1:${port}`).join(',')}`;
  }

  get master() {
    return this.#shards![0].master;
  }

  async start() {
    const busPorts: number[] = [];
    while (this.nodes.length < 5) {
      busPorts.push(await freePort());
      const settings = Object.entries({ ...SETTINGS, 'cluster-port': `${busPorts.at(-1)}` });
      const node = new TestRedis({
        args: [...DURABLE, ...settings.flatMap(([name, to]) => [`--${name}`, to])],
      });
      this.nodes.push(node);
      await node.start();
      await node.command('CLUSTER', 'SET-CONFIG-EPOCH', this.nodes.length);
    }
    const [a, b, c, d, rest] = this.nodes;
    this.#shards = [
      { master: a, replica: b },
      { master: c, replica: d },
    ];
    const keys = new RedisKeys('default', 0);
    this.#movingSlots = await Promise.all(
      [keys.records, keys.queueName(LEASES_TYPE)].map((key) => a.command('CLUSTER', 'KEYSLOT', key)),
    );
    await a.command('CLUSTER', 'ADDSLOTS', ...this.#movingSlots, SLOTS - 1);
    await c.command('CLUSTER', 'ADDSLOTS', SLOTS - 2);
    await rest.command('CLUSTER', 'ADDSLOTSRANGE', 0, SLOTS - 3);
    await rest.command('CLUSTER', 'DELSLOTS', ...this.#movingSlots);
    for (const [index, node] of this.nodes.entries()) {
      for (let other = 0; other < index; other++)
        await node.command('CLUSTER', 'MEET', '127.0.0.1', this.nodes[other].port, busPorts[other]);
    }
    for (const { master, replica } of this.#shards) {
      const id = await idOf(master);
      await until('the nodes have met', async () => (await replica.command('CLUSTER', 'NODES')).includes(id));
      await replica.command('CLUSTER', 'REPLICATE', id);
    }
    await this.recovered();
  }

  async recovered() {
    const agree = async () => {
      const views = await Promise.all(this.nodes.map(viewOf));
      const states = await Promise.all(this.nodes.map((node) => node.command('CLUSTER', 'INFO')));
      return new Set(views).size === 1 && states.every((state) => state.includes('cluster_state:ok'));
    };
    // A replica refuses these commands while it loads a copy of its master.
    await until('every node knows the masters and their slots', () => agree().catch(ignoring('LOADING')));
    for (const { replica } of this.#shards!) {
      // After a full copy, a replica has nothing on disk until it has rewritten its append-only file.
      await until('a replica has its copy on disk', async () => {
        const info = await infoOf(replica);
        const isRewriting = info.aof_rewrite_in_progress === '1' || info.aof_rewrite_scheduled === '1';
        return info.master_link_status === 'up' && info.aof_enabled === '1' && !isRewriting;
      });
    }
  }

  /** Moves the namespace to the other shard with stock `redis-cli`. Resolves with the keys that it has there. */
  async reshard(): Promise<number> {
    const [from, to] = this.#shards!;
    const args = [
      ...['--cluster', 'reshard', `127.0.0.1:${from.master.port}`, '--cluster-yes'],
      ...['--cluster-from', await idOf(from.master), '--cluster-to', await idOf(to.master)],
      ...['--cluster-slots', `${this.#movingSlots.length}`],
    ];
    await promisify(execFile)('redis-cli', args, { timeout: STALL_MS }).catch(({ message, stdout = '' }) => {
      throw new Error(`The reshard did not complete. ${message}\n${stdout.slice(-500)}`);
    });
    this.#shards = [to, from];
    await this.recovered();
    const left = await this.#keysOn(from.master);
    if (left > 0) throw new Error(`The reshard left ${left} keys behind.`);
    return this.#keysOn(to.master);
  }

  /** The fail-over of planned maintenance, in which the master stays up and becomes the replica. */
  async switchMaster() {
    const { replica } = this.#shards![0];
    let askAt = 0;
    // The masters refuse to vote if they have voted on replacing the same master in the last 30 s.
    await until('the replica has become the master', async () => {
      if ((await infoOf(replica)).role === 'master') return true;
      if (performance.now() < askAt) return false;
      askAt = performance.now() + FAIL_OVER_ATTEMPT_MS;
      // An earlier attempt can succeed just before this one.
      await replica.command('CLUSTER', 'FAILOVER').catch(ignoring('to a replica'));
    });
    return this.#promoted();
  }

  /**
   * Kills the master and promotes its replica. Replication is asynchronous, so the master first stops taking writes
   * until the replica has them all. Otherwise Redis itself would lose some that it has acknowledged.
   */
  async replaceMaster(afterMs: number) {
    const { master, replica } = this.#shards![0];
    await master.command('CLIENT', 'PAUSE', 2 * STALL_MS, 'WRITE');
    await until('the replica has every write', async () => {
      const { master_repl_offset: written } = await infoOf(master);
      return Number((await infoOf(replica)).slave_repl_offset) >= Number(written);
    });
    await master.kill();
    await sleep(afterMs);
    await replica.command('CLUSTER', 'FAILOVER', 'TAKEOVER');
    await master.start();
    return this.#promoted();
  }

  /** Resolves with the keys that the new master has taken over. */
  async #promoted() {
    const { master, replica } = this.#shards![0];
    this.#shards![0] = { master: replica, replica: master };
    await this.recovered();
    return (await infoOf(replica)).role === 'master' ? this.#keysOn(replica) : 0;
  }

  async #keysOn(node: TestRedis) {
    const counts = this.#movingSlots.map((slot) => node.command('CLUSTER', 'COUNTKEYSINSLOT', slot));
    return (await Promise.all(counts)).reduce((sum, count) => sum + count);
  }
}

function idOf(node: TestRedis): Promise<string> {
  return node.command('CLUSTER', 'MYID');
}

function ignoring(text: string) {
  return (error: Error) => {
    if (!error.message.includes(text)) throw error;
  };
}

/** What a node believes of each node: its role, its master and its slots. */
async function viewOf(node: TestRedis) {
  const lines: string[] = (await node.command('CLUSTER', 'NODES')).trim().split('\n');
  return lines
    .map((line) => {
      const [id, , flags, master, , , , link, ...slots] = line.split(' ');
      return [id, flags.replace('myself,', ''), master, link, ...slots].join(' ');
    })
    .sort()
    .join('\n');
}
