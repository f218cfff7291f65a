// The Redis store keeps long values apart from their usual place (see `redis-overflow.ts`), and leaves a stub there.
// The store's reads and claims replace the stubs. Its notices do not, so a reader of notices must look for the stub of
// a task's metadata.
import type { Metadata } from '../model/record.js';
import type { StoredTask } from './store.js';

/**
 * The stub of an input, an output or an alarm. The text is not JSON, so a process of release 0.1.0 cannot mistake it
 * for a value. Such a process fails to parse it, and its error shows these words.
 */
export const OVERFLOW_STUB = 'Upgrade Millrace';

/** The stub of a task's metadata. Its value is not a string, so no user's metadata can be mistaken for it. */
export const METADATA_STUB = { [OVERFLOW_STUB]: true } as unknown as Metadata;

export function hasMetadataStub({ metadata }: StoredTask): boolean {
  return (metadata?.[OVERFLOW_STUB] as unknown) === true;
}
