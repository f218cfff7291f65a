// Evaluates JSONata inside the sandbox, the child process for expressions that are too costly for the event loop.
// `sandbox-program/entry.ts` calls it. Where no sandbox can be started, the parent process calls it itself.
import { LRUCache } from 'lru-cache';
import { decodeJson, type JsonText } from '../../model/json.js';
import { EXPRESSION_TIME_MS, MAX_LIST_ITEMS } from '../limits.js';
import { memoryFor, type EvaluationArgs, type SandboxGuard } from '../sandbox/protocol.js';
import { compileJsonata, resultJson } from './jsonata.js';

/** JSONata's own timeout. It matters only where there is no sandbox, because the sandbox's limit is shorter. */
const JSONATA_TIMEOUT_MS = 10 * EXPRESSION_TIME_MS;

const expressions = new LRUCache({
  max: 100,
  memoMethod: (source: string) =>
    compileJsonata(source, { sequence: MAX_LIST_ITEMS, timeout: JSONATA_TIMEOUT_MS }),
});

/** Evaluates an expression under the guard's limits of time and memory, and returns its value as JSON. */
export async function evaluateGuarded(
  { source, dataJson, maxLength }: EvaluationArgs,
  guard: SandboxGuard,
): Promise<JsonText> {
  const compiled = expressions.memo(source);
  const data = decodeJson(dataJson);
  const json = await guard({ ms: EXPRESSION_TIME_MS, bytes: memoryFor(dataJson) }, async () =>
    resultJson(await compiled.evaluate(data)),
  );
  if (json.length > maxLength) throw new Error(`its result is over the limit of ${maxLength} bytes`);
  return json;
}
