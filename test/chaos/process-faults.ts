import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from 'millrace/client';
import { isAnswered, type FaultKind, type Target } from './fault-kind.js';
import { GATEWAYS, LEASE_MS, WORKERS } from './fleet.js';
import { CONCURRENCY, RATE } from './limits.js';
import type { Service } from './service.js';
import { until } from './until.js';
import type { PlannedTask } from './workload-plan.js';

const EXTRA_EVERY_MS = 200;
/** A log line with a time this far ahead comes from a fast clock, however slowly it was read. */
const CLEARLY_AHEAD_MS = 30 * 60_000;

const delayed = (task: PlannedTask): PlannedTask => ({ ...task, delayMs: 1000 });

async function restart(victim: Service, ms: number) {
  const wasKilled = await victim.kill();
  await sleep(ms);
  await victim.start();
  return Number(wasKilled);
}

async function freeze(victim: Service, ms: number) {
  const wasStopped = victim.signal('SIGSTOP');
  await sleep(ms);
  victim.signal('SIGCONT');
  return Number(wasStopped);
}

/** Replaces a process by one whose clock is an hour fast, for `ms` and until `work` is done. */
async function withFastClock(victim: Service, ms: number, work: () => Promise<number>) {
  await victim.kill();
  await victim.start({ hasFastClock: true });
  if (victim.clockAheadMs < CLEARLY_AHEAD_MS) throw new Error('The clock of the process is not fast.');
  const [effect] = await Promise.all([work(), sleep(ms)]);
  await restart(victim, 0);
  return effect;
}

/** The ids of the tasks whose handlers this process has ended in this round. */
function endedBy({ fleet }: Target, pid: number | undefined) {
  return new Set(
    fleet.journal.read().flatMap((line) => (line.pid === pid && line.event === 'end' ? line.id : [])),
  );
}

export const PROCESS_FAULTS = {
  'kill worker': {
    on: ['worker', WORKERS],
    lastsMs: [0, 500],
    effect: 'processes killed',
    strike: ({ fleet }, index, ms) => restart(fleet.workers[index]!, ms),
  },
  'freeze worker': {
    on: ['worker', WORKERS],
    lastsMs: [2.5 * LEASE_MS, 4 * LEASE_MS],
    effect: 'processes stopped',
    interruptsClaims: true,
    strike: ({ fleet }, index, ms) => freeze(fleet.workers[index]!, ms),
  },
  'kill gateway': {
    on: ['gateway', GATEWAYS],
    lastsMs: [0, 500],
    effect: 'processes killed',
    strike: ({ fleet }, index, ms) => restart(fleet.gateways[index]!, ms),
  },
  // At its longest, past the time after which clients give up and send their pushes again elsewhere.
  'freeze gateway': {
    on: ['gateway', GATEWAYS],
    lastsMs: [2.5 * LEASE_MS, 10_000],
    effect: 'processes stopped',
    strike: ({ fleet }, index, ms) => freeze(fleet.gateways[index]!, ms),
  },
  // The last release goes by its own clock, so only current processes get a fast one.
  'fast clock in worker': {
    on: ['worker', WORKERS],
    lastsMs: [1000, 3000],
    recoveryMs: 2000,
    effect: 'tasks that it ran',
    strike(target, index, ms) {
      const victim = target.fleet.workers[index]!;
      return withFastClock(victim, ms, async () => {
        const hasWorked = () => {
          void target.workload.pushExtra('probe', 5, { change: delayed });
          return endedBy(target, victim.pid).size > 0;
        };
        await Promise.all([
          until('the worker with a fast clock has run a task', hasWorked, EXTRA_EVERY_MS),
          sleep(ms),
        ]);
        return endedBy(target, victim.pid).size;
      });
    },
  },
  'fast clock in gateway': {
    on: ['gateway', GATEWAYS],
    lastsMs: [1000, 3000],
    recoveryMs: 2000,
    effect: 'delayed tasks that it took and answered',
    strike: ({ fleet, workload }, index, ms) =>
      withFastClock(fleet.gateways[index]!, ms, async () => {
        // The workload's own clients have moved to the other gateway.
        const client = createClient({ address: fleet.gatewayProxies[index]!.address });
        try {
          const tasks = await workload.pushExtra('probe', 20, { client, change: delayed });
          await until('the tasks of the gateway with a fast clock have ended', () => tasks.every(isAnswered));
          return tasks.length;
        } finally {
          await client.close({ grace: 0 });
        }
      }),
  },
  // This is the upgrade of docs/upgrading.md: current processes join an old worker, which then closes or is killed.
  'old worker': {
    on: ['old worker', 2],
    lastsMs: [4000, 8000],
    effect: 'tasks that it ran',
    async prepare({ fleet, workload, evidence }) {
      workload.holdNewKinds();
      const oldWorker = fleet.oldWorker ?? (await fleet.prepareOldWorker());
      await oldWorker.start();
      // Processes that were there before it could take 30 s to notice it.
      await Promise.all([fleet.workers[0]!, ...fleet.gateways].map((service) => restart(service, 0)));
      evidence.oldWorker = { pid: oldWorker.pid!, from: Date.now(), to: Infinity };
    },
    async strike(target, index, ms) {
      const { fleet, workload, evidence } = target;
      const { pid } = evidence.oldWorker!;
      const limited = await Promise.all(
        [CONCURRENCY, RATE].map(({ type, max }) => workload.pushExtra(type, 3 * max)),
      );
      await sleep(ms);
      await until('the old worker has run tasks of both limited types', () => {
        const ended = endedBy(target, pid);
        return limited.every((tasks) => tasks.some(({ id }) => ended.has(id)));
      });
      evidence.oldWorker!.to = Date.now();
      await fleet.oldWorker!.kill(index === 0 ? 'SIGTERM' : 'SIGKILL');
      workload.releaseNewKinds();
      return endedBy(target, pid).size;
    },
  },
} satisfies Record<string, FaultKind>;
