import type { Broker } from 'millrace';

type Pack = Parameters<Broker['send']>[0][number];
type Lease = Parameters<Broker['acknowledge']>[0][number];

interface BrokerJob {
  readonly pack: Pack;
  deliveries: number;
  lease?: { token: string; until: number };
}

const CHECK_LEASES_EVERY_MS = 20;

/**
 * A broker as a user of release 0.1.0 could have written it, from the public types alone. It keeps what it is sent as a
 * JSON copy, as a broker outside the process would. The conformance tests run queues on it.
 */
export function plainBroker(): Broker {
  const jobs = new Map<string, BrokerJob>();
  const pausedTypes = new Set<string>();
  const waiters = new Set<() => void>();
  const keyOf = (type: string, id: string) => JSON.stringify([type, id]);
  const wakeAll = () => waiters.forEach((wake) => wake());
  const waitingJobs = (type: string) =>
    Array.from(jobs.values())
      .filter(({ pack, lease }) => pack.type === type && !lease && !pausedTypes.has(type))
      .sort((a, b) => b.pack.priority - a.pack.priority || b.pack.depth - a.pack.depth);

  function leasedJob({ type, pack, token }: Lease) {
    const job = jobs.get(keyOf(type, pack));
    return job?.lease?.token === token ? job : undefined;
  }

  return {
    async send(packs) {
      for (const pack of packs) {
        const key = keyOf(pack.type, pack.id);
        if (!jobs.has(key)) jobs.set(key, { pack: JSON.parse(JSON.stringify(pack)), deliveries: 0 });
      }
      wakeAll();
    },
    consume(type, leaseMs) {
      let isOpen = true;
      const recovery = setInterval(() => {
        for (const job of jobs.values()) {
          if (job.pack.type !== type || !job.lease || job.lease.until > Date.now()) continue;
          job.lease = undefined;
          wakeAll();
        }
      }, CHECK_LEASES_EVERY_MS);
      return {
        take: async (max) =>
          waitingJobs(type)
            .slice(0, max)
            .map((job) => {
              const token = `t${++job.deliveries}`;
              job.lease = { token, until: Date.now() + leaseMs };
              const { pack, deliveries } = job;
              return { pack, lease: { type, pack: pack.id, token }, redelivered: deliveries > 1 };
            }),
        async wait() {
          if (!isOpen || waitingJobs(type).length > 0) return false;
          return new Promise((resolve) => {
            waiters.add(function wake() {
              waiters.delete(wake);
              resolve(false);
            });
          });
        },
        async close() {
          isOpen = false;
          clearInterval(recovery);
          wakeAll();
        },
      };
    },
    wake: async () => wakeAll(),
    renew: async (leases, leaseMs) =>
      leases.filter((lease) => {
        const job = leasedJob(lease);
        if (job) job.lease!.until = Date.now() + leaseMs;
        return !job;
      }),
    async acknowledge(leases) {
      for (const lease of leases) if (leasedJob(lease)) jobs.delete(keyOf(lease.type, lease.pack));
    },
    // This broker ignores limits. A test that sees a limit obeyed therefore knows that the store has enforced it.
    async setLimits() {},
    async setPaused(type, paused) {
      if (paused) pausedTypes.add(type);
      else pausedTypes.delete(type);
      wakeAll();
    },
    paused: async (types) => types.filter((type) => pausedTypes.has(type)),
    async close() {},
  };
}
