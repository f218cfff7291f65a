import type { QueueApi } from '../../api/queue-api.js';
import { invalidDefinition } from '../../definition/invalid-definition.js';
import { checkKeys } from '../../model/checks.js';
import { encodeJson } from '../../model/json.js';
import { MAX_FLOW_BYTES } from '../../model/limits.js';
import type { LoadedNetwork } from './wire.js';

export interface LoadOptions {
  /** The nodes and sub-networks that `use` may name, as an array or as a module that exports them. */
  nodes?: object;
  /** The queue or client on which `through` runs its tasks. */
  queue?: Pick<QueueApi, 'run'>;
}

/** Reads a network from YAML text, JSON text or data. Returns it as a sub-network, which `pipe` and `add` take. */
export async function loadNetwork<In = unknown, Out = unknown>(
  source: string | object,
  options: LoadOptions = {},
): Promise<LoadedNetwork<In, Out>> {
  checkKeys(options, ['nodes', 'queue'], 'options');
  // The reader is imported on demand, because YAML and JSONata take longer to load than all the rest of this entry.
  const { readNetwork } = await import('./read.js');
  const text = typeof source === 'string' ? source : encodeJson(source, 'source', MAX_FLOW_BYTES);
  const { definition, name, problems } = readNetwork(text, options);
  if (!definition) throw invalidDefinition(text, name, problems, 'network');
  return definition as LoadedNetwork<In, Out>;
}
