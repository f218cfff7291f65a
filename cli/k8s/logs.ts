// `millrace logs`: prints the logs of one component's pods, with the pod's name at the start of each line.
import { createInterface } from 'node:readline';
import type { V1Pod } from '@kubernetes/client-node';
import { isMillraceError, messageOf, sleep } from '../../src/for-cli/basics.js';
import { EXIT_FAILED } from '../failure.js';
import { note, printWithBackpressure } from '../output/streams.js';
import { printable } from '../output/text.js';
import type { Settings } from '../settings/settings.js';
import { Cluster } from './cluster/cluster.js';
import { containerOf, containerStatus } from './health/pods.js';
import type { Pod } from './health/workloads.js';
import { inventory } from './inventory.js';
import type { Component } from './names.js';

const POD_POLL_MS = 1000;

export interface LogOptions {
  readonly component: Component;
  readonly follow: boolean;
  readonly previous: boolean;
  readonly tailLines?: number;
  readonly sinceSeconds?: number;
}

export async function printLogs(
  settings: Settings,
  { component, follow, ...range }: LogOptions,
): Promise<void> {
  const cluster = await Cluster.open(settings);
  const listPods = (): Promise<Pod[]> =>
    cluster.list<V1Pod>('Pod', { labelSelector: cluster.names.selector(component) });
  const pods = await listPods();
  if (pods.length === 0) {
    if ((await inventory(cluster, ['Deployment'])).length === 0) throw cluster.noFleet();
    note(`The fleet has no ${component} pod.`);
  }
  if (follow) return followPods(cluster, pods, listPods, range);
  for (const pod of pods) {
    const { state, lastState } = containerStatus(pod) ?? {};
    const hasLog = range.previous
      ? lastState?.terminated
      : (state?.running ?? state?.terminated ?? lastState?.terminated);
    if (hasLog) await copyLog(cluster, pod, range).catch(reportFailure);
    else note(`${pod.metadata.name} has not ${range.previous ? 'restarted' : 'started'}.`);
  }
}

/**
 * Follows every running container until the command is interrupted, also those that a rollout or a restart starts
 * later.
 */
async function followPods(
  cluster: Cluster,
  first: Pod[],
  listPods: () => Promise<Pod[]>,
  range: object,
): Promise<never> {
  const containerKeyOf = (pod: Pod): string => `${pod.metadata.uid}/${containerStatus(pod)?.restartCount}`;
  /**
   * For each start of a container, this holds `open` while its log is being read, and otherwise the time when the log
   * broke off.
   */
  const containers = new Map<string, 'open' | Date>();
  for (
    let pods = first;
    ;
    pods = await listPods().catch((error: unknown) => keepIfUnavailable(error, pods))
  ) {
    for (const pod of pods) {
      const key = containerKeyOf(pod);
      const state = containerStatus(pod)?.state;
      const known = containers.get(key);
      if (known === 'open' || !(state?.running ?? (!known && state?.terminated))) continue;
      containers.set(key, 'open');
      // Proxies and kubelets close a quiet stream, so a log that broke off is opened again from that time.
      const from = known ? { sinceTime: known.toISOString() } : pods === first ? range : {};
      void copyLog(cluster, pod, { ...from, follow: true })
        .catch((error: unknown) => {
          if (isMillraceError(error) && !known) reportFailure(error);
        })
        .finally(() => containers.set(key, new Date()));
    }
    const present = new Set(pods.map(containerKeyOf));
    for (const key of containers.keys()) if (!present.has(key)) containers.delete(key);
    await sleep(POD_POLL_MS);
  }
}

function keepIfUnavailable(error: unknown, pods: Pod[]): Pod[] {
  if (!isMillraceError(error, 'UNAVAILABLE')) throw error;
  return pods;
}

async function copyLog(cluster: Cluster, pod: Pod, query: object): Promise<void> {
  const input = await cluster.log(pod.metadata.name, { container: containerOf(pod), ...query });
  for await (const line of createInterface({ input, crlfDelay: Infinity })) {
    await printWithBackpressure(`${pod.metadata.name} ${printable(line)}`);
  }
}

/** Reports that one pod's log cannot be read. It does not throw, so the logs of the other pods are still printed. */
function reportFailure(error: unknown): void {
  note(`millrace: ${messageOf(error)}`);
  process.exitCode = EXIT_FAILED;
}
