// Reads the state of a fleet's Deployments, its StatefulSet and their pods, for `status` and for the wait after a
// rollout.
import type { V1Deployment, V1Pod, V1StatefulSet } from '@kubernetes/client-node';
import type { Cluster } from '../cluster/cluster.js';
import type { KubeObject } from '../kinds.js';
import { COMPONENT_LABEL, COMPONENTS, type Component } from '../names.js';
import { healthIssueOf, type HealthIssue } from './pods.js';

const REVISION = 'deployment.kubernetes.io/revision';

export type Pod = KubeObject & V1Pod;

export interface WorkloadIssue extends HealthIssue {
  /** The object that has the issue: a pod, or the Deployment or StatefulSet itself. */
  readonly subject: KubeObject;
}

/** The state of one component of a fleet: its Redis, its gateways or its workers. */
export interface Workload {
  readonly component: Component;
  readonly wanted: number;
  /** The number of ready pods of the latest revision. */
  readonly ready: number;
  /** The number of pods of earlier revisions that have not been told to stop. */
  readonly old: number;
  readonly isRolledOut: boolean;
  readonly pods: readonly Pod[];
  readonly issues: readonly WorkloadIssue[];
}

interface RolloutProgress {
  /**
   * The name and value of the label on the latest revision's pods. It is absent until the controller has seen that
   * revision.
   */
  latest?: [string, string | undefined];
  isRolledOut: boolean;
  issues: WorkloadIssue[];
}

export async function readWorkloads(cluster: Cluster): Promise<Workload[]> {
  const [statefulSets, deployments, replicaSets, allPods] = await Promise.all([
    cluster.list<V1StatefulSet>('StatefulSet'),
    cluster.list<V1Deployment>('Deployment'),
    cluster.list('ReplicaSet', undefined, { metadataOnly: true }),
    cluster.list<V1Pod>('Pod'),
  ]);
  return COMPONENTS.flatMap((component) => {
    const isOfComponent = ({ metadata }: KubeObject): boolean =>
      metadata.labels?.[COMPONENT_LABEL] === component;
    const [statefulSet, deployment] = [statefulSets.find(isOfComponent), deployments.find(isOfComponent)];
    const progress = deployment
      ? deploymentProgress(deployment, replicaSets.filter(isOfComponent))
      : statefulSet && statefulSetProgress(statefulSet);
    if (!progress) return [];
    const { latest, isRolledOut } = progress;
    const pods = allPods.filter(isOfComponent);
    const notStopping = pods.filter(({ metadata }) => !metadata.deletionTimestamp);
    // Only pods of the latest revision are examined, because this rollout may be the fix for an issue of the earlier
    // ones.
    const current = notStopping.filter(
      ({ metadata }) => latest && metadata.labels?.[latest[0]] === latest[1],
    );
    const podIssues = current.flatMap((pod) => {
      const issue = healthIssueOf(pod);
      return issue ? [{ ...issue, subject: pod }] : [];
    });
    return {
      component,
      wanted: (deployment ?? statefulSet)!.spec?.replicas ?? 1,
      ready: current.length - podIssues.length,
      old: notStopping.length - current.length,
      isRolledOut,
      pods,
      issues: [...progress.issues, ...podIssues],
    };
  });
}

/**
 * Whether the object's controller has seen its latest change. Until then, its status describes an earlier revision.
 */
function isObserved({ metadata, status }: KubeObject & (V1Deployment | V1StatefulSet)): boolean {
  return (status?.observedGeneration ?? 0) >= (metadata.generation ?? 1);
}

function deploymentProgress(subject: KubeObject & V1Deployment, replicaSets: KubeObject[]): RolloutProgress {
  if (!isObserved(subject)) return { isRolledOut: false, issues: [] };
  const wanted = subject.spec?.replicas ?? 1;
  const { replicas = 0, updatedReplicas = 0, availableReplicas = 0, conditions = [] } = subject.status!;
  const revision = subject.metadata.annotations?.[REVISION];
  const newest = replicaSets.find(({ metadata }) => metadata.annotations?.[REVISION] === revision);
  const issues: WorkloadIssue[] = conditions
    .filter(({ type, status }) => type === 'ReplicaFailure' && status === 'True')
    .map(({ message }) => ({ subject, text: `cannot create pods: ${message}` }));
  if (subject.spec?.paused) issues.push({ subject, text: 'is paused: see "kubectl rollout resume"' });
  return {
    latest: ['pod-template-hash', newest?.metadata.labels?.['pod-template-hash']],
    isRolledOut: updatedReplicas >= wanted && replicas === updatedReplicas && availableReplicas >= wanted,
    issues,
  };
}

function statefulSetProgress(subject: KubeObject & V1StatefulSet): RolloutProgress {
  if (!isObserved(subject)) return { isRolledOut: false, issues: [] };
  const wanted = subject.spec?.replicas ?? 1;
  const { replicas, updatedReplicas = 0, readyReplicas = 0, updateRevision } = subject.status!;
  return {
    latest: ['controller-revision-hash', updateRevision],
    isRolledOut: updatedReplicas >= wanted && readyReplicas >= wanted,
    // A StatefulSet reports an exceeded quota or a refused volume claim only in its events.
    issues: replicas < wanted ? [{ subject, text: 'has no pod yet', see: 'events' }] : [],
  };
}
