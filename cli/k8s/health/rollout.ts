import { formatDuration, isMillraceError, MillraceError, sleep } from '../../../src/for-cli/basics.js';
import { note } from '../../output/streams.js';
import type { Cluster } from '../cluster/cluster.js';
import type { Component } from '../names.js';
import { explain } from './explain.js';
import { readWorkloads, type Workload } from './workloads.js';

const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2000;

/**
 * Waits until every pod of these components runs the latest revision and is ready, and prints each step. If the
 * rollout fails or takes longer than `ms`, it prints the reasons and throws.
 */
export async function awaitRollout(
  cluster: Cluster,
  components: readonly Component[],
  ms: number,
): Promise<void> {
  const deadline = performance.now() + ms;
  const printedLines = new Map<Component, string>();
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    const isLate = performance.now() >= deadline;
    const all = await readWorkloads(cluster).catch((error: unknown) => {
      // The rollout goes on while the API server is briefly unreachable, so the wait goes on too.
      if (isLate || !isMillraceError(error, 'UNAVAILABLE')) throw error;
    });
    if (all) {
      const workloads = all.filter(({ component }) => components.includes(component));
      if (workloads.length < components.length) throw cluster.noFleet();
      for (const workload of workloads) {
        const line = progressLine(workload);
        if (printedLines.get(workload.component) !== line) note(line);
        printedLines.set(workload.component, line);
      }
      const pending = workloads.filter(({ isRolledOut }) => !isRolledOut);
      if (pending.length === 0) return;
      const failed = pending.filter(({ issues }) => issues.some(({ isFatal }) => isFatal));
      if (failed.length > 0) await giveUp(cluster, failed, 'UNAVAILABLE', 'failed');
      if (isLate) await giveUp(cluster, pending, 'TIMEOUT', `did not end within ${formatDuration(ms)}`);
    }
    await sleep(Math.max(0, Math.min(pause, deadline - performance.now())));
  }
}

function progressLine({ component, ready, wanted, old, issues }: Workload): string {
  const firstIssue = issues[0]?.text.split(':')[0];
  const details = [old > 0 && `${old} old`, firstIssue && `one ${firstIssue}`].filter(Boolean);
  return [`${component}: ${ready} of ${wanted} ready`, ...details].join(', ');
}

async function giveUp(
  cluster: Cluster,
  workloads: readonly Workload[],
  code: 'UNAVAILABLE' | 'TIMEOUT',
  whatHappened: string,
): Promise<never> {
  for (const line of await explain(cluster, workloads)) note(line);
  const which = workloads.map(({ component }) => component).join(', ');
  const meanwhile = workloads.some(({ old }) => old > 0)
    ? ', and the old pods stay until new ones are ready'
    : '';
  throw new MillraceError(
    code,
    `The rollout of ${which} ${whatHappened}. Kubernetes keeps trying${meanwhile}.`,
  );
}
