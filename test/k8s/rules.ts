import { Deployment, StatefulSet } from 'kubernetes-models/apps/v1';
import { HorizontalPodAutoscaler } from 'kubernetes-models/autoscaling/v2';
import { NetworkPolicy } from 'kubernetes-models/networking.k8s.io/v1';
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1';
import { ConfigMap, Namespace, Secret, Service } from 'kubernetes-models/v1';

const MODELS: Record<string, any> = {
  ConfigMap,
  Deployment,
  HorizontalPodAutoscaler,
  Namespace,
  NetworkPolicy,
  PodDisruptionBudget,
  Secret,
  Service,
  StatefulSet,
};
const RESTRICTED_VOLUMES = [
  'configMap',
  'csi',
  'downwardAPI',
  'emptyDir',
  'ephemeral',
  'persistentVolumeClaim',
  'projected',
  'secret',
];

/** Throws where an API server would refuse the object in a namespace that enforces the restricted standard. */
export function admit(object: any) {
  if (object.apiVersion.startsWith('keda.sh/')) return;
  const model = MODELS[object.kind];
  if (model.apiVersion !== object.apiVersion)
    throw new Error(`${object.kind} is not in ${object.apiVersion}`);
  new model(object).validate();
  if (object.kind === 'ConfigMap') {
    const sizes = [
      ...Object.values<string>(object.data ?? {}).map((text) => Buffer.byteLength(text)),
      ...Object.values<string>(object.binaryData ?? {}).map((text) => Buffer.byteLength(text, 'base64')),
    ];
    if (sizes.reduce((sum, size) => sum + size, 0) > 2 ** 20)
      throw new Error('Too long: may not be more than 1048576 bytes');
  }
  const violations = object.spec?.template ? restrictedViolations(object.spec.template.spec) : [];
  if (violations.length > 0) throw new Error(`violates PodSecurity "restricted": ${violations.join(', ')}`);
}

/** Returns the controls of the baseline and restricted Pod Security Standards that a pod's spec breaks. */
export function restrictedViolations(pod: any): string[] {
  const containers = [...pod.containers, ...(pod.initContainers ?? [])];
  const contexts = containers.map(({ securityContext }) => ({ ...pod.securityContext, ...securityContext }));
  const controls = {
    'host namespaces': !pod.hostNetwork && !pod.hostPID && !pod.hostIPC,
    'host ports': containers.every(({ ports = [] }) => ports.every((port: any) => !port.hostPort)),
    'volume types': (pod.volumes ?? []).every((volume: any) =>
      RESTRICTED_VOLUMES.some((type) => type in volume),
    ),
    privileged: contexts.every((context) => !context.privileged && !context.windowsOptions?.hostProcess),
    'kernel settings': contexts.every(
      (c) => !c.sysctls && !c.procMount && !c.seLinuxOptions && !c.appArmorProfile,
    ),
    'privilege escalation': contexts.every((context) => context.allowPrivilegeEscalation === false),
    'non-root': contexts.every((context) => context.runAsNonRoot === true && context.runAsUser !== 0),
    seccomp: contexts.every((context) =>
      ['RuntimeDefault', 'Localhost'].includes(context.seccompProfile?.type),
    ),
    capabilities: contexts.every(
      ({ capabilities }) => capabilities?.drop?.includes('ALL') && !capabilities.add,
    ),
  };
  return Object.entries(controls).flatMap(([control, holds]) => (holds ? [] : [control]));
}
