// `millrace manifests`: prints a fleet's objects as YAML, without contacting a cluster.
import { Document, Scalar, visit } from 'yaml';
import { usageError } from '../failure.js';
import { print } from '../output/streams.js';
import type { Settings } from '../settings/settings.js';
import { bundleFor } from './bundle/bundle.js';
import { fleetSpecOf, type FleetSpec } from './fleet-spec.js';
import type { KubeObject } from './kinds.js';
import { fleetObjects } from './objects/fleet-objects.js';
import { SECRET_KEYS, secretsOf } from './objects/pod.js';
import { escapeForYaml } from './yaml-text.js';

/** Matches a string that needs no quotes, because no YAML reader would take it for anything but text. */
const PLAIN = /^(?!(y|n|yes|no|on|off|true|false|null)$)[a-z/][\w./-]*(:[\w./-]+)*$/i;
/** Matches several lines of printable ASCII, which are easier to read as a YAML block. */
const SCRIPT = /^[!-~][ -~]*\n[\n -~]*$/;

export async function printManifests(settings: Settings, modules: readonly string[]): Promise<void> {
  const fleet = await fleetSpecOf(settings, modules);
  const { namespace } = fleet.names;
  if (fleet.autoscaling?.by === 'backlog' && namespace === undefined) {
    throw usageError(
      "--autoscale backlog needs --namespace here, since it is part of the gateway's address.",
    );
  }
  const objects = fleetObjects(fleet, await bundleFor(fleet), namespace ?? 'default');
  print([secretsNotice(fleet), ...objects.map(toYaml)].join('---\n').trimEnd());
}

function secretsNotice(fleet: FleetSpec): string {
  const lines = secretsOf(fleet).map(
    (part) => `#   ${fleet.names.of(part)}: ${SECRET_KEYS[part].join(', ')}`,
  );
  if (typeof fleet.redis === 'string' && fleet.redis.includes('-----BEGIN'))
    lines.push(
      '# The pods have no certificate files, so that url must hold the PEM text in place of each path.',
    );
  const lead =
    '# Printed by "millrace manifests". The pods need these Secrets and keys, which are not in here:';
  return `${[lead, ...lines].join('\n')}\n`;
}

function toYaml(object: KubeObject): string {
  const document = new Document(object, { aliasDuplicateObjects: false });
  visit(document, {
    Scalar(_key, scalar) {
      if (typeof scalar.value !== 'string' || PLAIN.test(scalar.value)) return;
      scalar.type = SCRIPT.test(scalar.value) ? Scalar.BLOCK_LITERAL : Scalar.QUOTE_DOUBLE;
    },
  });
  return escapeForYaml(document.toString({ lineWidth: 0, doubleQuotedAsJSON: true }));
}
