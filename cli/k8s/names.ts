import { show } from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import type { Settings } from '../settings/settings.js';

export const COMPONENTS = ['redis', 'gateway', 'worker'] as const;
export type Component = (typeof COMPONENTS)[number];

export const PORTS = { redis: 6379, grpc: 50051, http: 8080 } as const;

export const COMPONENT_LABEL = 'app.kubernetes.io/component';

/** The longest name that is made from a fleet's name is a label of the Redis pod, which must fit in 63 characters. */
const MAX_FLEET_LENGTH = 40;

/** Gives the names of a fleet's objects, and the labels that tell them apart from all other objects. */
export class FleetNames {
  readonly fleet: string;
  /** The namespace from the settings. If it is undefined, the kubeconfig's context decides. */
  readonly namespace: string | undefined;

  constructor(settings: Settings) {
    this.fleet = settings.text('fleet') ?? 'millrace';
    this.namespace = settings.text('namespace');
    if (!/^[a-z]([a-z\d-]*[a-z\d])?$/.test(this.fleet) || this.fleet.length > MAX_FLEET_LENGTH) {
      const rule = `up to ${MAX_FLEET_LENGTH} lower-case letters, digits and dashes, starting with a letter`;
      throw usageError(`${settings.label('fleet')} must be ${rule}, not ${show(this.fleet)}.`);
    }
    if (this.namespace !== undefined && !/^[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/.test(this.namespace)) {
      const rule = 'a Kubernetes namespace: up to 63 lower-case letters, digits and dashes';
      throw usageError(`${settings.label('namespace')} must be ${rule}, not ${show(this.namespace)}.`);
    }
  }

  of(part: string): string {
    return `${this.fleet}-${part}`;
  }

  labels(component?: string): Record<string, string> {
    return {
      'app.kubernetes.io/name': 'millrace',
      'app.kubernetes.io/instance': this.fleet,
      'app.kubernetes.io/managed-by': 'millrace',
      ...(component && { [COMPONENT_LABEL]: component }),
    };
  }

  selector(component?: string): string {
    return Object.entries(this.labels(component))
      .map((label) => label.join('='))
      .join();
  }
}
