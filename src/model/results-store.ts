// The user's own store for outputs, which a queue's options or a setup can give. queue/outputs.ts uses it.
import { checkMethods } from './checks.js';

/** Any key-value store, such as a `Map` or a Keyv. It is given JSON text. */
export interface ResultsStore {
  get(key: string): unknown;
  set(key: string, value: string): unknown;
  delete(key: string): unknown;
}

export function checkResultsStore(results: ResultsStore, path: string): ResultsStore {
  return checkMethods(results, ['get', 'set', 'delete'], path);
}
