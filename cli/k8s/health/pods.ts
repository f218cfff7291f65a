// Reads a pod's status to find out whether the pod is ready, and if not, why.
import type { V1ContainerStatus, V1Pod } from '@kubernetes/client-node';
import { COMPONENT_LABEL } from '../names.js';

/** The reason why a pod or a workload is not ready. */
export interface HealthIssue {
  /** The rest of a sentence that starts with the object's name. The part before a colon names the kind of issue. */
  readonly text: string;
  /** Whether more waiting is unlikely to help. */
  readonly isFatal?: boolean;
  /** Where to look for evidence of the cause. */
  readonly see?: 'log' | 'previous log' | 'events' | 'volume';
}

const PULL_FAILURES = ['ImagePullBackOff', 'InvalidImageName', 'ErrImageNeverPull'];
const CREATE_FAILURES = ['CreateContainerConfigError', 'CreateContainerError', 'RunContainerError'];
/** One restart is tolerated, because a first crash may come from a service that is still starting. */
const CRASHES_TO_GIVE_UP = 2;

export function isReady(pod: V1Pod): boolean {
  return pod.status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True') ?? false;
}

/**
 * Returns the name of the pod's main container, which is that of its component. A service mesh may have added others.
 */
export function containerOf(pod: V1Pod): string | undefined {
  return pod.metadata?.labels?.[COMPONENT_LABEL];
}

export function containerStatus(pod: V1Pod): V1ContainerStatus | undefined {
  return pod.status?.containerStatuses?.find(({ name }) => name === containerOf(pod));
}

export function healthIssueOf(pod: V1Pod): HealthIssue | undefined {
  if (isReady(pod)) return undefined;
  const { phase, message: podMessage, reason: podReason, conditions = [] } = pod.status ?? {};
  if (phase === 'Failed') return { text: `has failed: ${podMessage ?? podReason ?? 'no reason is given'}` };
  const unscheduled = conditions.find(({ type, status }) => type === 'PodScheduled' && status === 'False');
  if (unscheduled) {
    // This is not fatal, because the cluster may be adding a node or creating the volume.
    const reason = unscheduled.message ?? unscheduled.reason ?? '';
    return /PersistentVolumeClaim|VolumeBinding/.test(reason)
      ? { text: `waits for a volume that is not bound: ${reason}`, see: 'volume' }
      : { text: `cannot be scheduled: ${reason}` };
  }
  const { state, lastState, restartCount = 0, image } = containerStatus(pod) ?? {};
  const { reason = '', message = reason } = state?.waiting ?? {};
  if (reason === 'ErrImagePull' || PULL_FAILURES.includes(reason)) {
    return {
      text: `cannot pull the image ${image}: ${message}`,
      isFatal: reason !== 'ErrImagePull',
      see: 'events',
    };
  }
  if (CREATE_FAILURES.includes(reason)) return { text: `cannot start: ${message}`, isFatal: true };
  const crash = state?.terminated ?? (reason === 'CrashLoopBackOff' ? lastState?.terminated : undefined);
  if (crash) {
    const cause =
      crash.reason === 'OOMKilled'
        ? 'it ran out of memory'
        : [`exit code ${crash.exitCode}`, crash.message?.trim()].filter(Boolean).join(', ');
    const see = state?.terminated ? 'log' : 'previous log';
    return { text: `keeps crashing: ${cause}`, isFatal: restartCount >= CRASHES_TO_GIVE_UP, see };
  }
  return state?.running
    ? { text: 'runs but is not ready', see: 'log' }
    : { text: 'is starting', see: 'events' };
}
