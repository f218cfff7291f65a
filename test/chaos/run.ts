import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createQueue, type QueueApi, type TaskRecord } from 'millrace';
import { createClient } from 'millrace/client';
import { RedisKeys } from '#internal/redis/keys.js';
import { TABLES } from '#internal/store/tables.js';
import { chunks } from '#internal/util/collections.js';
import { CURRENT } from '../support/releases.js';
import { check } from './checker.js';
import { ClusterServers } from './cluster.js';
import type { Evidence } from './evidence.js';
import { KINDS } from './faults.js';
import { Fleet } from './fleet.js';
import { RATE } from './limits.js';
import { planRounds, playRound, type ChaosSettings } from './round.js';
import { SingleServer, type Servers } from './servers.js';
import { Summary } from './summary.js';
import { ON_FAILURE } from './tenant-types.js';
import { until } from './until.js';

const PAGE_SIZE = 1000;

/**
 * Plays one round after another on the same fleet, and stops at the first that goes wrong. Each round is checked
 * and then forgotten, so the memory of this process and of Redis does not grow with the size of the run.
 */
export async function runChaos(settings: ChaosSettings, print: (text: string) => void): Promise<Summary> {
  const needsCluster = settings.kinds.some((kind) => KINDS[kind].needsCluster);
  const fleet = new Fleet(needsCluster ? new ClusterServers() : new SingleServer());
  const summary = new Summary(settings.seed);
  const clients: QueueApi[] = [];
  try {
    await fleet.start();
    const address = fleet.gatewayProxies.map((proxy) => proxy.address);
    clients.push(createClient({ address }), createClient({ address: address.toReversed() }));
    let earlier = { ids: [] as string[], unusedClaims: new Map<string, number>() };
    for (const plan of planRounds(settings)) {
      const { workload, struck, failures, ofFaults } = await playRound(
        fleet,
        [clients[0], clients[1]],
        settings.seed,
        plan,
      );
      // The journal first, so that every run in it was claimed before the records are read.
      const journal = fleet.journal.take();
      const records = await readRecords(fleet.redis.url, earlier.ids).catch((cause: unknown) => {
        throw new Error(['The records cannot be read.', ...failures].join(' '), { cause });
      });
      const { acknowledged, mergeable, repeatedCalls } = workload;
      const { unusedClaims } = earlier;
      const evidence: Evidence = {
        ...ofFaults,
        acknowledged,
        mergeable,
        journal,
        records,
        leftovers: await readLeftovers(fleet.redis),
        unusedClaims,
        readAt: Date.now(),
      };
      const verdict = check(evidence);
      summary.add({
        plan,
        evidence,
        verdict,
        struck,
        repeatedCalls,
        failures: [...failures, ...fleet.crashes],
      });
      if (!summary.isSound) {
        const path = save(settings.seed, {
          ...evidence,
          struck,
          violations: verdict.violations,
          log: fleet.log,
        });
        print(`The evidence of ${plan.name} is in ${path}`);
        break;
      }
      print(summary.progress());
      earlier = { ids: records.map(({ id }) => id), unusedClaims: verdict.unusedClaims };
      // The checker takes each round to begin with no window of a rate limit open.
      await sleep(RATE.per);
    }
    print(summary.toString());
    return summary;
  } finally {
    await Promise.allSettled(clients.map((client) => client.close({ grace: 0 })));
    await fleet.stop();
  }
}

/**
 * Reads straight from Redis, past the gateways and proxies. The records of the round before are deleted only now,
 * because a push that a gateway had held up would store its task again if the record were gone.
 */
async function readRecords(url: string, earlierIds: readonly string[]) {
  const queue = await createQueue({ url });
  try {
    for (const ids of chunks(earlierIds, PAGE_SIZE)) await Promise.all(ids.map((id) => queue.delete(id)));
    // No client waits for an `onFailure` task. If one never ends, the checker names it.
    await until('the onFailure tasks have ended', async () => {
      const { queued = 0, running = 0 } =
        (await queue.stats()).types.find(({ type }) => type === ON_FAILURE.type) ?? {};
      return queued + running === 0;
    }).catch(() => {});
    const records: TaskRecord[] = [];
    let cursor: string | undefined;
    do {
      const page = await queue.list({ limit: PAGE_SIZE, cursor });
      records.push(...page.items);
      cursor = page.cursor;
    } while (cursor);
    return records;
  } finally {
    await queue.close();
  }
}

async function readLeftovers({ master }: Servers): Promise<string[]> {
  const uniqueValues = new RedisKeys('default', 0).table(TABLES.unique);
  return [...(await master.command('KEYS', '*:groups:*')), ...(await master.command('HKEYS', uniqueValues))];
}

function save(seed: number, evidence: object) {
  const folder = join(CURRENT, '.cache');
  mkdirSync(folder, { recursive: true });
  const path = join(folder, `chaos-${seed}.json`);
  writeFileSync(path, JSON.stringify(evidence));
  return path;
}
