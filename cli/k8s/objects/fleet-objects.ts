import type { V1PodDisruptionBudgetSpec, V1ServiceSpec } from '@kubernetes/client-node';
import type { FleetBundle } from '../bundle/bundle.js';
import type { FleetSpec } from '../fleet-spec.js';
import { objectHeader, type KubeObject } from '../kinds.js';
import { PORTS, type FleetNames } from '../names.js';
import { autoscalers } from './autoscalers.js';
import { configMapsOf } from './config-maps.js';
import { deployment } from './deployments.js';
import { redisObjects } from './redis.js';

/** Returns all of a fleet's objects except its Secrets. Each object comes after those that it refers to. */
export function fleetObjects(
  fleet: FleetSpec,
  bundle: FleetBundle | undefined,
  namespace: string,
): KubeObject[] {
  const { names, redis, autoscaling } = fleet;
  const runtime = bundle ? configMapsOf(names, bundle.runtime, bundle.startScript) : [];
  const handlers = bundle?.handlers ? configMapsOf(names, bundle.handlers) : [];
  const gatewayModules = bundle?.gatewayModules ? configMapsOf(names, bundle.gatewayModules) : [];
  // The gateways may have the same modules as the workers, and then share their ConfigMaps.
  const configMaps = new Map(
    [...runtime, ...handlers, ...gatewayModules].map((map) => [map.metadata.name, map]),
  );
  return [
    ...configMaps.values(),
    ...(typeof redis === 'string' ? [] : redisObjects(fleet, redis)),
    gatewayService(names),
    deployment(fleet, 'gateway', { runtime, modules: gatewayModules }),
    disruptionBudget(names, 'gateway'),
    workerPolicy(names),
    deployment(fleet, 'worker', { runtime, modules: handlers }),
    disruptionBudget(names, 'worker'),
    ...(autoscaling ? autoscalers(names, autoscaling, namespace) : []),
  ];
}

function gatewayService(names: FleetNames): KubeObject {
  const spec: V1ServiceSpec = {
    selector: names.labels('gateway'),
    ports: [
      { name: 'grpc', port: PORTS.grpc, targetPort: 'grpc', appProtocol: 'kubernetes.io/h2c' },
      { name: 'http', port: PORTS.http, targetPort: 'http' },
    ],
  };
  return { ...objectHeader('Service', names, 'gateway'), spec };
}

function disruptionBudget(names: FleetNames, component: string): KubeObject {
  const spec: V1PodDisruptionBudgetSpec = {
    maxUnavailable: 1,
    // An outage of Redis makes every pod unready. Such pods must not hold up the draining of a cluster's node.
    unhealthyPodEvictionPolicy: 'AlwaysAllow',
    selector: { matchLabels: names.labels(component) },
  };
  return { ...objectHeader('PodDisruptionBudget', names, component), spec };
}

/** Returns the NetworkPolicy that admits traffic to a worker only on its HTTP port. */
function workerPolicy(names: FleetNames): KubeObject {
  const spec = {
    podSelector: { matchLabels: names.labels('worker') },
    policyTypes: ['Ingress'],
    ingress: [{ ports: [{ protocol: 'TCP', port: PORTS.http }] }],
  };
  return { ...objectHeader('NetworkPolicy', names, 'worker'), spec };
}
