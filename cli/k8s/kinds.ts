import type { V1ObjectMeta } from '@kubernetes/client-node';
import type { FleetNames } from './names.js';

/** Every kind of Kubernetes object that the commands use, with its API version and its name in a URL. */
export const KINDS = {
  Namespace: ['v1', 'namespaces'],
  Secret: ['v1', 'secrets'],
  ConfigMap: ['v1', 'configmaps'],
  Service: ['v1', 'services'],
  Pod: ['v1', 'pods'],
  Event: ['v1', 'events'],
  PersistentVolumeClaim: ['v1', 'persistentvolumeclaims'],
  Deployment: ['apps/v1', 'deployments'],
  ReplicaSet: ['apps/v1', 'replicasets'],
  StatefulSet: ['apps/v1', 'statefulsets'],
  NetworkPolicy: ['networking.k8s.io/v1', 'networkpolicies'],
  PodDisruptionBudget: ['policy/v1', 'poddisruptionbudgets'],
  HorizontalPodAutoscaler: ['autoscaling/v2', 'horizontalpodautoscalers'],
  TriggerAuthentication: ['keda.sh/v1alpha1', 'triggerauthentications'],
  ScaledObject: ['keda.sh/v1alpha1', 'scaledobjects'],
} as const;

export type KubeKind = keyof typeof KINDS;

export const AUTOSCALERS: readonly KubeKind[] = ['ScaledObject', 'HorizontalPodAutoscaler'];

export interface KubeObject {
  apiVersion: string;
  kind: KubeKind;
  metadata: V1ObjectMeta & { name: string };
  spec?: object;
}

/**
 * Returns the `apiVersion`, `kind` and `metadata` of one of the fleet's objects. `part` is the end of the object's
 * name.
 */
export function objectHeader(
  kind: KubeKind,
  names: FleetNames,
  component: string,
  part = component,
): KubeObject {
  const metadata = { name: names.of(part), namespace: names.namespace, labels: names.labels(component) };
  return { apiVersion: KINDS[kind][0], kind, metadata };
}

/** Returns an object's kind and name, such as `Deployment millrace-worker`, for messages and as a key. */
export function titleOf({ kind, metadata }: KubeObject): string {
  return `${kind} ${metadata.name}`;
}

export function belongsToKeda(kind: KubeKind): boolean {
  return KINDS[kind][0].startsWith('keda.sh/');
}
