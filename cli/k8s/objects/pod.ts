// The parts that the pods of Redis, the gateways and the workers have in common.
import type { V1Container, V1EnvVar, V1PodSpec, V1PodTemplateSpec } from '@kubernetes/client-node';
import type { FleetSpec } from '../fleet-spec.js';
import type { Component } from '../names.js';

/** The keys of each Secret that pods refer to, by the end of the Secret's name. No manifest holds the values. */
export const SECRET_KEYS = {
  gateway: ['token', 'read-token'],
  redis: ['password'],
  'redis-url': ['url'],
} as const;

export type SecretPart = keyof typeof SECRET_KEYS;

export function secretsOf({ redis }: FleetSpec): SecretPart[] {
  return ['gateway', typeof redis === 'string' ? 'redis-url' : 'redis'];
}

export function fromSecret<Part extends SecretPart>(
  { names }: FleetSpec,
  variable: string,
  part: Part,
  key: (typeof SECRET_KEYS)[Part][number],
): V1EnvVar {
  return { name: variable, valueFrom: { secretKeyRef: { name: names.of(part), key } } };
}

/** Escapes text for an argument or a variable, where Kubernetes expands `$(NAME)` and reads `$$` as `$`. */
export function literal(text: string): string {
  return text.replaceAll('$', '$$$$');
}

/** Returns the template of a pod that has one container and meets the restricted Pod Security Standard. */
export function podTemplate(
  { names, pullSecrets }: FleetSpec,
  component: Component,
  user: number,
  container: Omit<V1Container, 'name'>,
  more: Partial<V1PodSpec>,
): V1PodTemplateSpec {
  const securityContext = {
    allowPrivilegeEscalation: false,
    readOnlyRootFilesystem: true,
    capabilities: { drop: ['ALL'] },
  };
  return {
    metadata: { labels: names.labels(component) },
    spec: {
      automountServiceAccountToken: false,
      // Service links would add a MILLRACE_* variable for each Service of a fleet that has the default name, and the
      // command reads its settings from such variables.
      enableServiceLinks: false,
      imagePullSecrets: pullSecrets.length > 0 ? pullSecrets.map((name) => ({ name })) : undefined,
      securityContext: {
        runAsNonRoot: true,
        runAsUser: user,
        runAsGroup: user,
        fsGroup: user,
        seccompProfile: { type: 'RuntimeDefault' },
      },
      containers: [{ name: component, ...container, securityContext }],
      ...more,
    },
  };
}
