// `millrace deploy`: applies a fleet's objects to a cluster, waits for the rollout, and deletes the objects that the
// fleet no longer needs. objects/ builds the objects, and bundle/ packs the code that the pods run.
import type { V1Deployment, V1DeploymentSpec } from '@kubernetes/client-node';
import { isMillraceError, MillraceError } from '../../src/for-cli/basics.js';
import { note } from '../output/streams.js';
import type { Settings } from '../settings/settings.js';
import { kibibytes } from './bundle/archive.js';
import { bundleFor } from './bundle/bundle.js';
import { Cluster, ignoreForbidden } from './cluster/cluster.js';
import { DEFAULT_REPLICAS, fleetSpecOf, type FleetSpec } from './fleet-spec.js';
import { awaitRollout } from './health/rollout.js';
import { inventory, unusedBundles } from './inventory.js';
import { AUTOSCALERS, belongsToKeda, titleOf, type KubeObject } from './kinds.js';
import { COMPONENT_LABEL, COMPONENTS, PORTS } from './names.js';
import { fleetObjects } from './objects/fleet-objects.js';
import { secretsOf } from './objects/pod.js';
import { ensureSecrets } from './secrets.js';

export interface DeployOptions {
  readonly modules: readonly string[];
  readonly force: boolean;
  /** How long to wait for the rollout. It is absent with --no-wait. */
  readonly waitMs?: number;
}

/** The fleet's objects that were in the cluster when the command began, by `titleOf`. */
type LiveObjects = ReadonlyMap<string, KubeObject>;

export async function deploy(settings: Settings, { modules, force, waitMs }: DeployOptions): Promise<void> {
  const fleet = await fleetSpecOf(settings, modules);
  const cluster = await Cluster.open(settings);
  const bundle = await bundleFor(fleet);
  const size = bundle?.handlers && kibibytes(Buffer.concat(bundle.handlers.parts).length);
  note(`Deploying ${fleet.names.fleet} to ${cluster.place}${size ? `, with ${size} of handlers` : ''}.`);

  const objects = fleetObjects(fleet, bundle, cluster.namespace);
  await ensureNamespace(cluster);
  const live: LiveObjects = new Map((await inventory(cluster)).map((object) => [titleOf(object), object]));
  const wanted = new Set([
    ...objects.map(titleOf),
    ...secretsOf(fleet).map((part) => `Secret ${fleet.names.of(part)}`),
  ]);
  const stale = [...live.values()].filter((object) => !wanted.has(titleOf(object)));
  // The name of a bundle's ConfigMap holds a hash of its contents, so one that exists need not be uploaded again.
  const toApply = objects.filter((object) => object.kind !== 'ConfigMap' || !live.has(titleOf(object)));
  if (!force) refuseOtherRedis(fleet, live);
  await dryRunAll(cluster, toApply, live, force);

  const checksums = await ensureSecrets(cluster, fleet);
  // An old autoscaler is deleted before the new one is applied, or both would scale the same Deployment.
  await remove(cluster, stale.filter(isAutoscaler));
  let changes = 0;
  for (const object of toApply) {
    const before = live.get(titleOf(object));
    const after = await cluster.apply(asApplied(object, checksums), { force });
    const isChanged = !before || versionOf(before) !== versionOf(after);
    if (isChanged) note(`${titleOf(object)} ${before ? 'changed' : 'created'}`);
    const isScaled = object.kind === 'Deployment' && (await setReplicas(cluster, fleet, after, !before));
    changes += Number(isChanged || isScaled);
  }
  if (changes === 0) note('Nothing to apply: the objects are up to date.');
  if (waitMs === undefined) return note('Applied. "millrace status" shows how the rollout goes.');

  await awaitRollout(
    cluster,
    COMPONENTS.filter((component) => component !== 'redis' || typeof fleet.redis !== 'string'),
    waitMs,
  );
  const isBundle = ({ kind }: KubeObject): boolean => kind === 'ConfigMap';
  await remove(cluster, [
    ...stale.filter((object) => !isBundle(object) && !isAutoscaler(object)),
    ...(await unusedBundles(cluster, stale.filter(isBundle))),
  ]);
  printNextSteps(cluster, settings);
}

async function ensureNamespace(cluster: Cluster): Promise<void> {
  const name = cluster.namespace;
  // A role that is bound within one namespace may not read the Namespace object. The namespace must exist in that
  // case.
  const isAbsent = await cluster.get('Namespace', name).then((found) => !found, ignoreForbidden);
  if (!isAbsent) return;
  await cluster.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name } });
  note(`Namespace ${name} created`);
}

/**
 * Refuses to switch between the fleet's own Redis and a managed one. A forgotten --redis would otherwise leave every
 * task behind.
 */
function refuseOtherRedis({ names, redis }: FleetSpec, live: LiveObjects): void {
  const isManaged = typeof redis === 'string';
  if (!live.has(isManaged ? `StatefulSet ${names.of('redis')}` : `Secret ${names.of('redis-url')}`)) return;
  const change = isManaged
    ? 'has a Redis of its own, but --redis is given'
    : 'uses a managed Redis, but --redis is missing';
  throw new MillraceError(
    'CONFLICT',
    `This fleet ${change}. --force switches it, and leaves its tasks behind.`,
  );
}

/**
 * Applies every object as a dry run before any is changed, so that a refusal does not leave half a deployment.
 * Without `force`, it also refuses to overwrite an object that Millrace did not make.
 */
async function dryRunAll(
  cluster: Cluster,
  objects: readonly KubeObject[],
  live: LiveObjects,
  force: boolean,
): Promise<void> {
  for (const object of objects) {
    const title = titleOf(object);
    if (!force && !live.has(title) && (await cluster.get(object.kind, object.metadata.name))) {
      const advice = 'Choose another --fleet name, or take it over with --force.';
      throw new MillraceError('CONFLICT', `${title} exists, and Millrace did not make it. ${advice}`);
    }
    // A ScaledObject would fail the dry run, because KEDA demands that the Deployment exists and has no other
    // autoscaler.
    if (object.kind === 'ScaledObject') continue;
    await cluster.apply(asApplied(object), { force, dryRun: true }).catch((error: unknown) => {
      throw withAdvice(error, object);
    });
  }
}

function withAdvice(error: unknown, { kind }: KubeObject): unknown {
  if (!isMillraceError(error)) return error;
  if (belongsToKeda(kind) && error.code === 'NOT_FOUND') {
    return new MillraceError(
      'NOT_FOUND',
      '--autoscale backlog needs KEDA. Install it, or use --autoscale cpu.',
    );
  }
  if (kind !== 'StatefulSet' || !/updates to statefulset spec|is immutable/.test(error.message)) return error;
  const advice =
    'Give the --redis-storage and --storage-class that it has; docs/kubernetes.md says how to resize it.';
  return new MillraceError('CONFLICT', `The volume of a running Redis cannot be changed. ${advice}`);
}

/**
 * Returns an object as it is sent to the cluster. Its pod template gets the checksum of the Secrets that it reads. A
 * Deployment loses `replicas`, which `setReplicas` sets separately. If the field were applied once and later left to
 * an autoscaler, Kubernetes would reset it to 1.
 */
function asApplied(object: KubeObject, checksums?: Record<string, string>): KubeObject {
  if (object.kind !== 'Deployment' && object.kind !== 'StatefulSet') return object;
  const { template, replicas, ...rest } = object.spec as V1DeploymentSpec;
  const checksum = checksums?.[object.metadata.labels![COMPONENT_LABEL]!];
  const metadata = {
    ...template.metadata,
    ...(checksum && { annotations: { 'millrace/secrets': checksum } }),
  };
  const kept = object.kind === 'StatefulSet' ? { replicas } : {};
  return { ...object, spec: { ...rest, ...kept, template: { ...template, metadata } } };
}

/**
 * Sets a Deployment's number of pods, and returns whether it changed. If the user gave no number, an existing
 * Deployment keeps the one that `millrace scale` or an autoscaler set.
 */
async function setReplicas(
  cluster: Cluster,
  fleet: FleetSpec,
  applied: KubeObject,
  isNew: boolean,
): Promise<boolean> {
  const role = applied.metadata.labels![COMPONENT_LABEL] as 'gateway' | 'worker';
  const current = (applied as V1Deployment).spec?.replicas;
  const autoscaling = role === 'worker' ? fleet.autoscaling : undefined;
  let count = fleet.replicas[role] ?? (isNew ? DEFAULT_REPLICAS : current);
  // A HorizontalPodAutoscaler does not scale up a Deployment that has no pods, so such a Deployment is set to the
  // minimum.
  if (autoscaling) count = isNew || current === 0 ? Math.max(autoscaling.min, Number(isNew)) : current;
  if (count === undefined || count === current) return false;
  await cluster.scale(applied.metadata.name, count);
  if (!isNew) note(`${titleOf(applied)} scaled to ${count}`);
  return true;
}

/**
 * Returns a value that changes when an object is modified. The generation is preferred, because the resource version
 * also changes with the object's status.
 */
function versionOf({ metadata }: KubeObject): unknown {
  return metadata.generation ?? metadata.resourceVersion;
}

function isAutoscaler({ kind }: KubeObject): boolean {
  return AUTOSCALERS.includes(kind);
}

async function remove(cluster: Cluster, objects: readonly KubeObject[]): Promise<void> {
  for (const object of objects) {
    await cluster.delete(object);
    note(`${titleOf(object)} deleted`);
  }
}

function printNextSteps({ names, namespace }: Cluster, settings: Settings): void {
  const chosen = (['fleet', 'context'] as const).filter((name) => settings.text(name));
  const flags = [`--namespace ${namespace}`, ...chosen.map((name) => `--${name} ${settings.text(name)}`)];
  const gateway = names.of('gateway');
  note('The fleet is ready.');
  note(`  From here:       millrace push TYPE INPUT --wait ${flags.join(' ')}`);
  note(`  Dashboard:       millrace dashboard ${flags.join(' ')}`);
  note(`  In the cluster:  ${gateway}.${namespace}.svc:${PORTS.grpc}, with the token in Secret ${gateway}`);
}
