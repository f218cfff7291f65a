import { text } from 'node:stream/consumers';
import type { CoreV1Event } from '@kubernetes/client-node';
import { truncateText } from '../../../src/for-cli/basics.js';
import type { Cluster } from '../cluster/cluster.js';
import { titleOf } from '../kinds.js';
import { containerOf } from './pods.js';
import type { Pod, WorkloadIssue, Workload } from './workloads.js';

const LOG_LINES = 15;
const EVENTS = 3;
const MAX_LINE_LENGTH = 500;

/**
 * Returns lines that say what is wrong with the workloads, with log lines or events as evidence. Replicas tend to
 * fail in the same way, so each kind of issue is described once for each workload.
 */
export async function explain(cluster: Cluster, workloads: readonly Workload[]): Promise<string[]> {
  const lines: string[] = [];
  for (const { issues } of workloads) {
    const kindOf = (issue: WorkloadIssue): string => issue.text.split(':')[0]!;
    for (const kind of new Set(issues.map(kindOf))) {
      const [first, ...alike] = issues.filter((issue) => kindOf(issue) === kind);
      const others = alike.length > 0 ? ` (and ${alike.length} more)` : '';
      // The issue is worth reporting without evidence, so a failure to fetch the evidence is ignored.
      const evidence = await evidenceFor(cluster, first!).catch(() => []);
      lines.push(`${titleOf(first!.subject)}${others} ${first!.text}`);
      lines.push(...evidence.map((line) => `    ${truncateText(line, MAX_LINE_LENGTH)}`));
    }
  }
  return lines;
}

async function evidenceFor(cluster: Cluster, { subject, see }: WorkloadIssue): Promise<string[]> {
  const pod = subject as Pod;
  if (see === undefined) return [];
  if (see === 'events') return eventsOf(cluster, subject.metadata.name, 'Warning');
  if (see === 'volume') {
    const claim = pod.spec?.volumes?.find((volume) => volume.persistentVolumeClaim)?.persistentVolumeClaim;
    const advice = 'Check "kubectl get storageclass", and name one with --storage-class.';
    return [...(claim ? await eventsOf(cluster, claim.claimName) : []), advice];
  }
  const query = { container: containerOf(pod), tailLines: LOG_LINES, previous: see === 'previous log' };
  return (await text(await cluster.log(subject.metadata.name, query))).split('\n').filter(Boolean);
}

async function eventsOf(cluster: Cluster, name: string, type?: string): Promise<string[]> {
  const fieldSelector = `involvedObject.name=${name}${type ? `,type=${type}` : ''}`;
  const events = await cluster.list<CoreV1Event>('Event', { fieldSelector });
  return [...new Set(events.map(({ reason, message }) => `${reason}: ${message}`))].slice(-EVENTS);
}
