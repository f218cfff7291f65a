import { EXIT_FAILED } from '../failure.js';
import { printJson } from '../output/json.js';
import { note, print } from '../output/streams.js';
import { printTable } from '../output/table.js';
import { roughDuration } from '../output/text.js';
import type { Settings } from '../settings/settings.js';
import { Cluster } from './cluster/cluster.js';
import { explain } from './health/explain.js';
import { containerStatus, healthIssueOf } from './health/pods.js';
import { readWorkloads, type Pod } from './health/workloads.js';
import { inventory } from './inventory.js';
import { AUTOSCALERS } from './kinds.js';

interface PodSummary {
  name: string;
  state: string;
  restarts: number;
  createdAt: number;
}

/**
 * `millrace status`: prints a fleet's components and pods. The exit code is 1 unless all are rolled out and ready.
 */
export async function printStatus(settings: Settings, json: boolean): Promise<void> {
  const cluster = await Cluster.open(settings);
  const [workloads, [autoscaler]] = await Promise.all([
    readWorkloads(cluster),
    inventory(cluster, AUTOSCALERS),
  ]);
  if (workloads.length === 0) throw cluster.noFleet();
  const autoscale = autoscaler && (autoscaler.kind === 'ScaledObject' ? 'backlog' : 'cpu');
  const components = workloads.map(({ component, ready, wanted, old, isRolledOut, pods }) => ({
    component,
    ready,
    wanted,
    old,
    rolledOut: isRolledOut,
    autoscale: component === 'worker' ? autoscale : undefined,
    pods: pods.map(summarise),
  }));
  const ready = workloads.every(({ isRolledOut }) => isRolledOut);
  const problems = await explain(cluster, workloads);
  if (!ready) process.exitCode = EXIT_FAILED;
  if (json)
    return printJson({
      fleet: cluster.names.fleet,
      namespace: cluster.namespace,
      ready,
      components,
      problems,
    });

  note(`Fleet ${cluster.names.fleet} in ${cluster.place} is ${ready ? 'ready' : 'not ready'}.`);
  printTable(components, {
    COMPONENT: (row) => row.component,
    READY: (row) => `${row.ready}/${row.wanted}`,
    OLD: (row) => row.old,
    AUTOSCALE: (row) => row.autoscale,
  });
  print('');
  printTable(
    components.flatMap(({ pods }) => pods),
    {
      POD: (pod) => pod.name,
      RESTARTS: (pod) => pod.restarts,
      AGE: (pod) => roughDuration(Math.max(1000, Date.now() - pod.createdAt)),
      STATE: (pod) => pod.state,
    },
    { lastIsProse: true },
  );
  for (const line of problems) note(line);
}

function summarise(pod: Pod): PodSummary {
  const { name, creationTimestamp, deletionTimestamp } = pod.metadata;
  return {
    name,
    state: deletionTimestamp ? 'draining' : (healthIssueOf(pod)?.text.split(': ')[0] ?? 'ready'),
    restarts: containerStatus(pod)?.restartCount ?? 0,
    createdAt: new Date(creationTimestamp!).getTime(),
  };
}
