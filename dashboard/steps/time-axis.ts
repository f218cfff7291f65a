// The axis of the steps' timeline. On a true scale, a sleep of days would squeeze all other steps into one pixel. So a
// stretch in which no step starts or ends gets no more than a set length. Order and overlap stay true.
import type { StepRecord } from '../api/types.js';

/** A stretch is drawn no longer than this many steps of the usual duration. */
const LONGEST_IN_USUAL_STEPS = 10;
/** A stretch of up to this length is never shortened. */
const NEVER_SHORTENED_MS = 100;

/** A part of the axis. Both ends are percentages of its width. */
export interface Extent {
  readonly from: number;
  readonly to: number;
}

export interface TimeAxis {
  readonly startsAt: number;
  readonly endsAt: number;
  /** The stretches that are drawn shorter than they were. */
  readonly shortened: readonly Extent[];
  /** Returns the place of one of the steps that the axis was made for. */
  extentOf(step: StepRecord): Extent;
}

/** Returns how long a step took or has taken so far. The browser's clock may be behind the server's. */
export function durationOf({ state, startedAt, finishedAt }: StepRecord, now: number): number {
  // A step that was cut off by the end of an attempt has no recorded end.
  const end = finishedAt ?? (state === 'cancelled' ? startedAt : now);
  return Math.max(0, end - startedAt);
}

/** Makes the axis for a list of steps, which must not be empty. */
export function timeAxisOf(steps: readonly StepRecord[], now: number): TimeAxis {
  const endOf = (step: StepRecord): number => step.startedAt + durationOf(step, now);
  const times = [...new Set(steps.flatMap((step) => [step.startedAt, endOf(step)]))].sort((a, b) => a - b);
  const longest = Math.max(NEVER_SHORTENED_MS, LONGEST_IN_USUAL_STEPS * usualDuration(steps, now));
  const stretches = times.slice(1).map((end, index) => ({ start: times[index]!, end }));
  let length = 0;
  const offsets = new Map([[times[0]!, 0]]);
  for (const { start, end } of stretches) offsets.set(end, (length += Math.min(end - start, longest)));
  const extent = (start: number, end: number): Extent => ({
    from: (100 * offsets.get(start)!) / (length || 1),
    to: (100 * offsets.get(end)!) / (length || 1),
  });
  return {
    startsAt: times[0]!,
    endsAt: times.at(-1)!,
    shortened: stretches
      .filter(({ start, end }) => end - start > longest)
      .map(({ start, end }) => extent(start, end)),
    extentOf: (step) => extent(step.startedAt, endOf(step)),
  };
}

/** Returns the median duration of the steps that do work, or of all steps if they all only wait. */
function usualDuration(steps: readonly StepRecord[], now: number): number {
  const working = steps.filter(({ kind }) => kind === 'step');
  const durations = (working.length > 0 ? working : steps).map((step) => durationOf(step, now));
  return durations.sort((a, b) => a - b)[Math.floor((durations.length - 1) / 2)]!;
}
