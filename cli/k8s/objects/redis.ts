// Builds the objects of a fleet's own Redis: a StatefulSet of one pod with a volume, its Service, and a NetworkPolicy
// that admits only the fleet's gateways and workers.
import type { V1ServiceSpec, V1StatefulSetSpec } from '@kubernetes/client-node';
import { bytesOf, type FleetSpec, type OwnRedis } from '../fleet-spec.js';
import { objectHeader, type KubeObject } from '../kinds.js';
import { PORTS } from '../names.js';
import { fromSecret, podTemplate } from './pod.js';

/** The id of the user `redis` in the official Redis image. */
const REDIS_USER = 999;
/**
 * The share of the pod's memory that Redis may fill with data. The rest is for buffers, and for the copy that Redis
 * makes when it rewrites the append-only file.
 */
const SHARE_FOR_DATA = 0.6;
/** Starts Redis with the password on stdin, because anyone on the cluster's node can read a process's arguments. */
const START_SCRIPT = 'exec redis-server - "$@" <<END\nrequirepass "$REDISCLI_AUTH"\nEND\n';

export function redisObjects(fleet: FleetSpec, redis: OwnRedis): KubeObject[] {
  const { names } = fleet;
  const labels = names.labels('redis');
  const service: V1ServiceSpec = {
    clusterIP: 'None',
    selector: labels,
    ports: [{ name: 'redis', port: PORTS.redis, targetPort: 'redis' }],
  };
  const clients = (['gateway', 'worker'] as const).map((component) => ({
    podSelector: { matchLabels: names.labels(component) },
  }));
  const policy = {
    podSelector: { matchLabels: labels },
    policyTypes: ['Ingress'],
    ingress: [{ from: clients, ports: [{ protocol: 'TCP', port: PORTS.redis }] }],
  };
  return [
    { ...objectHeader('NetworkPolicy', names, 'redis'), spec: policy },
    { ...objectHeader('Service', names, 'redis'), spec: service },
    { ...objectHeader('StatefulSet', names, 'redis'), spec: statefulSet(fleet, redis) },
  ];
}

function statefulSet(fleet: FleetSpec, redis: OwnRedis): V1StatefulSetSpec {
  const labels = fleet.names.labels('redis');
  const options = {
    port: PORTS.redis,
    dir: '/data',
    appendonly: 'yes',
    appendfsync: redis.fsync,
    save: '',
    maxmemory: Math.floor(bytesOf(redis.memory) * SHARE_FOR_DATA),
    'maxmemory-policy': 'noeviction',
  };
  const listens = { tcpSocket: { port: 'redis' } };
  // While Redis loads its data, it already listens but answers LOADING. So readiness needs a PING.
  const answers = { exec: { command: ['sh', '-c', `redis-cli -p ${PORTS.redis} ping | grep -q PONG`] } };
  const container = {
    image: redis.image,
    command: ['sh', '-c', START_SCRIPT, 'redis'],
    args: Object.entries(options).flatMap(([name, value]) => [`--${name}`, String(value)]),
    env: [fromSecret(fleet, 'REDISCLI_AUTH', 'redis', 'password')],
    ports: [{ name: 'redis', containerPort: PORTS.redis }],
    resources: { requests: { cpu: '250m', memory: redis.memory }, limits: { memory: redis.memory } },
    startupProbe: { ...listens, periodSeconds: 1, failureThreshold: 120 },
    readinessProbe: { ...answers, periodSeconds: 3, timeoutSeconds: 3, failureThreshold: 5 },
    livenessProbe: { ...listens, periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 6 },
    volumeMounts: [{ name: 'data', mountPath: '/data' }],
  };
  return {
    serviceName: fleet.names.of('redis'),
    replicas: 1,
    // With the default policy, a pod that never became ready would block the update that fixes it.
    podManagementPolicy: 'Parallel',
    selector: { matchLabels: labels },
    template: podTemplate(fleet, 'redis', REDIS_USER, container, { terminationGracePeriodSeconds: 60 }),
    volumeClaimTemplates: [
      {
        metadata: { name: 'data', labels },
        spec: {
          accessModes: ['ReadWriteOnce'],
          storageClassName: redis.storageClass,
          resources: { requests: { storage: redis.storage } },
        },
      },
    ],
  };
}
