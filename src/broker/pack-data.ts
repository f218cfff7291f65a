import { ID_PREFIX_LENGTH } from '../util/ids.js';
import type { Pack } from './broker.js';

/**
 * The data of a pack's BullMQ job. Release 0.1.0 reads and writes the same format. The task ids from one producer share
 * a prefix, which is stored only once.
 */
export type PackData = [priority: number, depth: number, prefix: string, suffixes: string[]];

export function dataOf({ priority, depth, tasks }: Pack): PackData {
  const start = tasks[0]?.slice(0, ID_PREFIX_LENGTH) ?? '';
  const prefix = tasks.every((id) => id.startsWith(start)) ? start : '';
  return [priority, depth, prefix, tasks.map((id) => id.slice(prefix.length))];
}

export function packOf(id: string, type: string, [priority, depth, prefix, suffixes]: PackData): Pack {
  return { id, type, tasks: suffixes.map((suffix) => prefix + suffix), priority, depth };
}
