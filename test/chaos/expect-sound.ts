import { expect } from 'vitest';
import { LIMITS } from './check-limits.js';
import type { ChaosSettings } from './round.js';
import { runChaos } from './run.js';
import { DEBOUNCED_TYPE, UNIQUE_TYPE } from './tenant-types.js';

/** With fewer tasks than this, the plan may hold no batch that is large enough to reach a limit. */
const TASKS_TO_REACH_LIMITS = 3000;

export const timeoutOf = ({ tasks, faults }: ChaosSettings) => 180_000 + 20 * tasks + 10_000 * faults;

/** Makes a chaos run, which must break no rule and must really have had its faults and reached its limits. */
export async function expectSoundRun(settings: ChaosSettings) {
  const summary = await runChaos(settings, (text) => process.stdout.write(`${text}\n`));
  const { failures, violations, struck, peaks } = summary;
  expect({ failures, violations: violations.slice(0, 10) }).toEqual({ failures: [], violations: [] });
  expect([summary.plannedAndAcknowledged, struck.length]).toEqual([settings.tasks, settings.faults]);
  expect(struck.filter(({ effect }) => effect === 0)).toEqual([]);
  if (settings.tasks < TASKS_TO_REACH_LIMITS) return;
  expect(LIMITS.filter(({ name, max }) => peaks.get(name)! < max)).toEqual([]);
  expect(new Set(summary.merged.keys())).toEqual(new Set([UNIQUE_TYPE, DEBOUNCED_TYPE]));
  expect(summary.onFailureTasks).toBeGreaterThan(0);
}
