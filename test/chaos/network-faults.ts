import type { FaultKind } from './fault-kind.js';
import { GATEWAYS, LEASE_MS, WORKERS } from './fleet.js';
import type { CuttingProxy } from './proxy.js';
import type { Service } from './service.js';
import { SIGNAL_FLOW_TYPE, SIGNAL_MARK } from './signal-flow.js';
import { STEPPED_TYPE } from './stepped.js';
import { until } from './until.js';

/** A request that is sent again gets through within this time, before the next reply is lost. */
const LOSS_EVERY_MS = 250;
/** Only a handler's output holds this text, so the request records a success, and usually claims as well. */
const OUTPUT_MARK = 'square';

/** Loses the replies to requests that hold `text`, for `ms` and at least once. `provoke` leads to such a request. */
async function loseReplies(proxies: CuttingProxy[], text: string, ms: number, provoke: () => unknown) {
  const total = () => proxies.reduce((sum, proxy) => sum + proxy.lostReplies, 0);
  const [before, endsAt] = [total(), performance.now() + ms];
  const isDone = () => {
    if (total() > before && performance.now() >= endsAt) return true;
    for (const proxy of proxies) proxy.loseReplyTo(text);
    provoke();
    return false;
  };
  await until('a reply was lost', isDone, LOSS_EVERY_MS);
  for (const proxy of proxies) proxy.loseReplyTo(undefined);
  return total() - before;
}

/** Its process may be down, or its clients may be with the other gateway. The cut then takes the next one. */
async function cut(proxies: CuttingProxy[], index: number, ms: number) {
  const inUse = () => [...proxies.slice(index), ...proxies].find((proxy) => proxy.isInUse);
  let cuts = 0;
  await until('there was a connection to cut', async () => (cuts = (await inUse()?.cut(ms)) ?? 0));
  return cuts;
}

export const NETWORK_FAULTS = {
  'cut off from Redis': {
    on: ['Redis proxy', WORKERS + GATEWAYS],
    lastsMs: [100, 2 * LEASE_MS],
    effect: 'connections cut',
    interruptsClaims: true,
    strike: ({ fleet }, index, ms) => cut(fleet.services.map(redisProxyOf), index, ms),
  },
  'cut off from gateway': {
    on: ['gateway proxy', GATEWAYS],
    lastsMs: [100, 1000],
    effect: 'connections cut',
    strike: ({ fleet }, index, ms) => cut(fleet.gatewayProxies, index, ms),
  },
  'lose replies to outcomes': {
    on: ['replies to workers', 1],
    lastsMs: [500, 2000],
    effect: 'replies lost',
    interruptsClaims: true,
    strike: ({ fleet, workload }, _, ms) =>
      loseReplies(fleet.workers.map(redisProxyOf), OUTPUT_MARK, ms, () => workload.pushExtra('probe', 5)),
  },
  'lose replies to signals': {
    on: ['replies to gateways', 1],
    lastsMs: [500, 2000],
    effect: 'replies lost',
    strike: ({ fleet, workload }, _, ms) =>
      loseReplies(fleet.gateways.map(redisProxyOf), SIGNAL_MARK, ms, () =>
        Promise.all([SIGNAL_FLOW_TYPE, STEPPED_TYPE].map((type) => workload.pushExtra(type, 2))),
      ),
  },
} satisfies Record<string, FaultKind>;

function redisProxyOf({ options }: Service) {
  return options.redisProxy;
}
