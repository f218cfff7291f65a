import { didYouMean, type Backend } from '../src/for-cli/basics.js';
import { note } from './output/streams.js';

/**
 * Warns on stderr if no worker has announced the type and no published flow has that name. The queue accepts any
 * type, so a misspelt one would otherwise go unnoticed. `consequence` is added to the warning's first sentence.
 */
export async function warnIfUnannounced(
  backend: Backend,
  type: string | undefined,
  consequence = '',
): Promise<void> {
  if (type === undefined) return;
  const names = (await backend.types()).map((info) => info.type);
  if (names.includes(type)) return;
  names.push(...(await backend.flows()).map((flow) => flow.name));
  if (names.includes(type)) return;
  note(`No worker has announced the type ${JSON.stringify(type)}${consequence}.${didYouMean(type, names)}`);
}
