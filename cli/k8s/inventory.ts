// Finds a fleet's objects in the cluster by their labels.
import type { V1PodSpec } from '@kubernetes/client-node';
import { ignoreForbidden, type Cluster } from './cluster/cluster.js';
import { belongsToKeda, type KubeKind, type KubeObject } from './kinds.js';

/** The kinds that `deploy` creates, in the order of deletion: each comes before the kinds that it depends on. */
const DEPLOYED_KINDS: readonly KubeKind[] = [
  'ScaledObject',
  'TriggerAuthentication',
  'HorizontalPodAutoscaler',
  'PodDisruptionBudget',
  'Deployment',
  'StatefulSet',
  'Service',
  'NetworkPolicy',
  'ConfigMap',
  'Secret',
];

/**
 * A younger bundle is never deleted. Another `deploy` may have just uploaded it, and not yet applied the objects that
 * use it.
 */
const MIN_UNUSED_AGE_MS = 10 * 60_000;

/** Lists the fleet's objects of these kinds, with only their metadata. */
export async function inventory(cluster: Cluster, kinds = DEPLOYED_KINDS): Promise<KubeObject[]> {
  const lists = kinds.map(async (kind) => {
    const listing = cluster.list(kind, undefined, { metadataOnly: true });
    return (await (belongsToKeda(kind) ? listing.catch(ignoreForbidden) : listing)) ?? [];
  });
  // Objects with an owner are left out, because KEDA copies the fleet's labels to an autoscaler that it manages
  // itself.
  return (await Promise.all(lists)).flat().filter(({ metadata }) => !metadata.ownerReferences?.length);
}

/** Returns those of `configMaps` that no pod mounts, and that neither a rollout nor a rollback can need. */
export async function unusedBundles(
  cluster: Cluster,
  configMaps: readonly KubeObject[],
): Promise<KubeObject[]> {
  const old = configMaps.filter(
    ({ metadata }) => Date.now() - +new Date(metadata.creationTimestamp!) > MIN_UNUSED_AGE_MS,
  );
  if (old.length === 0) return [];
  const inUse = new Set<string | undefined>();
  // A pod template passes from a Deployment to a ReplicaSet to a Pod. Listing in that order cannot miss one that is
  // on its way.
  for (const kind of ['Deployment', 'ReplicaSet', 'Pod'] as const) {
    const objects = await cluster.list<{ spec: V1PodSpec & { template?: { spec: V1PodSpec } } }>(kind);
    for (const { spec } of objects) {
      const { volumes = [] } = spec.template?.spec ?? spec;
      for (const source of volumes.flatMap((volume) => volume.projected?.sources ?? [])) {
        inUse.add(source.configMap?.name);
      }
    }
  }
  return old.filter(({ metadata }) => !inUse.has(metadata.name));
}
