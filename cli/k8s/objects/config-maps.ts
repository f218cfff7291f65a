import { createHash } from 'node:crypto';
import type { BundleArchive } from '../bundle/archive.js';
import { objectHeader, type KubeObject } from '../kinds.js';
import type { FleetNames } from '../names.js';

export const START_FILE = 'start.mjs';

/**
 * Returns a ConfigMap for each part of an archive. Each is named by a hash of its contents and never changes, so a
 * pod of an earlier rollout can still restart with its own code.
 */
export function configMapsOf(
  names: FleetNames,
  { name, parts }: BundleArchive,
  startScript?: string,
): KubeObject[] {
  return parts.map((part, index) => {
    const contents = {
      data: index === 0 && startScript ? { [START_FILE]: startScript } : undefined,
      binaryData: { [`${name}-${index}.br`]: part.toString('base64') },
    };
    const hash = createHash('sha256').update(JSON.stringify(contents)).digest('hex').slice(0, 12);
    return { ...objectHeader('ConfigMap', names, 'bundle', `${name}-${hash}`), immutable: true, ...contents };
  });
}
