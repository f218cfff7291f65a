// What a queue is given as `tasks`: task types, flows and setups. workload-runner.ts runs it.
import { show } from './model/checks.js';
import { invalid, MillraceError } from './model/errors.js';
import type { ResultsStore } from './model/results-store.js';
import { isSetup, setupsAmong, type SetupDefinition } from './model/setup.js';
import { isTask, type TaskDefinition } from './model/task.js';

export interface Workload {
  /** The task types and the flows. */
  readonly definitions: readonly TaskDefinition[];
  /** The setups, in the order in which they start. */
  readonly setups: readonly SetupDefinition[];
  /** The results store that the setups give, if any does. */
  readonly results: ResultsStore | undefined;
}

/**
 * Reads an array, or a module's exports. Every item of an array must be a task or a setup, whereas a module's other
 * exports are skipped. `path` names the argument in errors.
 */
export function workloadOf(source: unknown, path: string): Workload {
  if (typeof source !== 'object' || source === null || isTask(source) || isSetup(source)) {
    throw invalid(path, `must be an array of tasks or a module that exports some, not ${show(source)}.`);
  }
  const isList = Array.isArray(source);
  const items: unknown[] = isList ? source : Object.values(source);
  const stray = isList ? items.findIndex((item) => !isTask(item) && !isSetup(item)) : -1;
  if (stray >= 0) throw invalid(`${path}[${stray}]`, `must be made by task(), not ${show(items[stray])}.`);

  const setups = isList ? [...new Set(items.filter(isSetup))] : setupsAmong(items);
  const [results, another] = new Set(setups.map((setup) => setup.results).filter((store) => store));
  if (another) throw new MillraceError('CONFLICT', 'Two setups give different results stores. Keep one.');
  return { definitions: items.filter(isTask), setups, results };
}
