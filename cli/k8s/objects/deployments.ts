// Builds the Deployments of a fleet's gateways and workers.
import type { V1Container, V1DeploymentSpec, V1EnvVar, V1Volume } from '@kubernetes/client-node';
import { DEFAULT_REPLICAS, type FleetSpec } from '../fleet-spec.js';
import { objectHeader, type KubeObject } from '../kinds.js';
import { PORTS } from '../names.js';
import { START_FILE } from './config-maps.js';
import { fromSecret, literal, podTemplate } from './pod.js';

type DeploymentRole = 'gateway' | 'worker';

/** The id of the user `node` in the official Node image. */
const NODE_USER = 1000;
/** How long a stopping gateway goes on serving, while the cluster's nodes take it out of its Service. */
const PRE_STOP_SECONDS = 5;
/**
 * The time that a pod gets after its grace period, to hand tasks back and close. Handing back can wait 10 s for
 * Redis.
 */
const CLOSING_SECONDS = 20;

/** The ConfigMaps that a Deployment's pods run from, unless they have an image of their own. */
interface PodBundle {
  readonly runtime: readonly KubeObject[];
  readonly modules: readonly KubeObject[];
}

export function deployment(fleet: FleetSpec, role: DeploymentRole, bundle: PodBundle): KubeObject {
  const isWorker = role === 'worker';
  // A gateway that loads the user's modules needs what they need on a worker, such as a database's password.
  const hasUserCode = isWorker || bundle.modules.length > 0 || fleet.gatewayModules.length > 0;
  const labels = fleet.names.labels(role);
  const { volumes, ...program } = programOf(fleet, role, bundle);
  const httpProbe = (path: string): object => ({ httpGet: { path, port: 'http' }, timeoutSeconds: 5 });
  const { cpu, memory } = isWorker ? fleet : { cpu: '100m', memory: '512Mi' };
  const secrets = hasUserCode ? fleet.envSecrets.map((name) => ({ secretRef: { name } })) : [];
  const container: Omit<V1Container, 'name'> = {
    ...program,
    env: variablesOf(fleet, role, hasUserCode),
    envFrom: secrets.length > 0 ? secrets : undefined,
    ports: [
      ...(isWorker ? [] : [{ name: 'grpc', containerPort: PORTS.grpc }]),
      { name: 'http', containerPort: PORTS.http },
    ],
    resources: { requests: { cpu, memory }, limits: { memory } },
    // Only the readiness probe depends on Redis, because restarting this pod would not bring Redis back.
    startupProbe: { ...httpProbe('/healthz'), periodSeconds: 1, failureThreshold: 120 },
    readinessProbe: { ...httpProbe('/readyz'), periodSeconds: 3, failureThreshold: 2 },
    livenessProbe: { ...httpProbe('/healthz'), periodSeconds: 10, failureThreshold: 6 },
    lifecycle: isWorker ? undefined : { preStop: { exec: { command: ['sleep', `${PRE_STOP_SECONDS}`] } } },
  };
  const serviceAccount = hasUserCode ? fleet.serviceAccount : undefined;
  const spec: V1DeploymentSpec = {
    replicas: isWorker && fleet.autoscaling ? undefined : (fleet.replicas[role] ?? DEFAULT_REPLICAS),
    revisionHistoryLimit: 3,
    // A new pod must stay ready for a while before an old one is stopped, in case it dies just after its start.
    minReadySeconds: 3,
    strategy: { type: 'RollingUpdate', rollingUpdate: { maxSurge: '25%', maxUnavailable: 0 } },
    selector: { matchLabels: labels },
    template: podTemplate(fleet, role, NODE_USER, container, {
      ...(serviceAccount && { serviceAccountName: serviceAccount, automountServiceAccountToken: undefined }),
      terminationGracePeriodSeconds:
        Math.ceil(fleet.graceMs / 1000) + CLOSING_SECONDS + (isWorker ? 0 : PRE_STOP_SECONDS),
      topologySpreadConstraints: [
        {
          maxSkew: 1,
          topologyKey: 'kubernetes.io/hostname',
          whenUnsatisfiable: 'ScheduleAnyway',
          labelSelector: { matchLabels: labels },
        },
      ],
      volumes,
    }),
  };
  return { ...objectHeader('Deployment', fleet.names, role), spec };
}

type ContainerProgram = Omit<V1Container, 'name'> & { volumes: V1Volume[] };

/** Returns the image, command and volumes of a pod, which runs either from the user's image or from the bundle. */
function programOf(fleet: FleetSpec, role: DeploymentRole, bundle: PodBundle): ContainerProgram {
  const image = role === 'worker' ? fleet.image : fleet.gatewayImage;
  const scratch = { volume: { name: 'tmp', emptyDir: {} }, mount: { name: 'tmp', mountPath: '/tmp' } };
  if (image) {
    const modules = role === 'worker' ? fleet.modules : fleet.gatewayModules;
    const args = modules.length > 0 ? [role, '--', ...modules.map(literal)] : [role];
    return { image, command: ['millrace'], args, volumeMounts: [scratch.mount], volumes: [scratch.volume] };
  }
  const sources = [...bundle.runtime, ...bundle.modules].map(({ metadata: { name } }) => ({
    configMap: { name },
  }));
  return {
    image: fleet.nodeImage,
    command: ['node', `/bundle/${START_FILE}`],
    args: bundle.modules.length > 0 ? [role, '.'] : [role],
    workingDir: '/app',
    volumeMounts: [
      { name: 'bundle', mountPath: '/bundle', readOnly: true },
      { name: 'app', mountPath: '/app' },
      scratch.mount,
    ],
    volumes: [{ name: 'bundle', projected: { sources } }, { name: 'app', emptyDir: {} }, scratch.volume],
  };
}

function variablesOf(fleet: FleetSpec, role: DeploymentRole, hasUserCode: boolean): V1EnvVar[] {
  const redis: V1EnvVar[] =
    typeof fleet.redis === 'string'
      ? [fromSecret(fleet, 'MILLRACE_REDIS', 'redis-url', 'url')]
      : [
          fromSecret(fleet, 'MILLRACE_REDIS_PASSWORD', 'redis', 'password'),
          {
            name: 'MILLRACE_REDIS',
            value: `redis://:$(MILLRACE_REDIS_PASSWORD)@${fleet.names.of('redis')}:${PORTS.redis}`,
          },
        ];
  const gateway = [
    { name: 'MILLRACE_LISTEN', value: `0.0.0.0:${PORTS.grpc}` },
    fromSecret(fleet, 'MILLRACE_TOKEN', 'gateway', 'token'),
  ];
  const chosen = new Map([
    ['NODE_ENV', 'production'],
    ...fleet.variables[role],
    ...(hasUserCode ? fleet.variables.user : []),
  ]);
  return [
    ...redis,
    { name: 'MILLRACE_NAMESPACE', valueFrom: { fieldRef: { fieldPath: 'metadata.namespace' } } },
    { name: 'MILLRACE_HTTP', value: `0.0.0.0:${PORTS.http}` },
    ...(role === 'gateway' ? gateway : []),
    fromSecret(fleet, 'MILLRACE_READ_TOKEN', 'gateway', 'read-token'),
    // The variables are sorted, so that giving them in another order does not start a rollout.
    ...[...chosen.keys()].sort().map((name) => ({ name, value: literal(chosen.get(name)!) })),
  ];
}
