// Puts a time limit on synchronous work, such as a regular expression that backtracks. A timer cannot interrupt such
// work, but the `timeout` of `node:vm` can. The vm context serves only that purpose, and isolates nothing.
import { createContext, Script } from 'node:vm';

let context: Record<string, unknown> | undefined;
let call: Script | undefined;

/**
 * Calls `work` and returns its value, or returns undefined if `work` had to be interrupted after `ms`. An
 * interruption runs no `finally` block, so `work` must not change anything that outlives the call.
 */
export function withinTime<T>(ms: number, work: () => T): { value: T } | undefined {
  context = Object.assign(context ?? createContext(), { work });
  try {
    call ??= new Script('work()');
    return { value: call.runInContext(context, { timeout: ms }) as T };
  } catch (error) {
    if ((error as { code?: unknown } | undefined)?.code === 'ERR_SCRIPT_EXECUTION_TIMEOUT') return undefined;
    throw error;
  } finally {
    context.work = undefined;
  }
}
