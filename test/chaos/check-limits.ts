import { groupBy } from '#internal/util/collections.js';
import type { Claim } from './claims.js';
import type { Evidence, Span, Violation } from './evidence.js';
import { CONCURRENCY, GROUP_CONCURRENCY, GROUP_RATE, RATE, SHARED } from './limits.js';

/** The store counted this start at some moment within the span. */
type Start = Span & { id: string };
type Rate = { max: number; per: number };

interface Limit {
  name: string;
  types: readonly string[];
  max: number;
  /** The length of its windows, if it is a rate limit. */
  per?: number;
  isForEachGroup?: true;
}

export const LIMITS: readonly Limit[] = [
  { name: 'concurrency', types: [CONCURRENCY.type], ...CONCURRENCY },
  { name: 'rate', types: [RATE.type], ...RATE },
  { name: 'group concurrency', types: [GROUP_CONCURRENCY.type], ...GROUP_CONCURRENCY, isForEachGroup: true },
  { name: 'group rate', types: [GROUP_RATE.type], ...GROUP_RATE, isForEachGroup: true },
  { name: 'shared concurrency', types: SHARED.types, max: SHARED.concurrency },
  { name: 'shared rate', ...SHARED },
];

export function* checkLimits(claims: readonly Claim[], evidence: Evidence): Generator<Violation> {
  const { oldWorker } = evidence;
  for (const limit of LIMITS) {
    const { max, per } = limit;
    for (const counted of countedTogether(claims, limit))
      yield* per ? checkRate(counted, { max, per }, evidence) : checkConcurrency(counted, max, evidence);
  }

  for (const claim of claims) {
    if (!oldWorker || claim.pid === oldWorker.pid || !isLimited(claim.record.type)) continue;
    const { id, from, to } = startOf(claim);
    if (from > oldWorker.from && to < oldWorker.to)
      yield {
        rule: 'taken from old worker',
        id,
        detail: `the new worker ${claim.pid} claimed it at ${from}`,
      };
  }
}

export const isLimited = (type: string) => LIMITS.some(({ types }) => types.includes(type));

/** Returns the claims that count against a limit, with one list for each group if each has the limit by itself. */
function countedTogether(claims: readonly Claim[], { types, isForEachGroup }: Limit): Claim[][] {
  const limited = claims.filter(({ record }) => types.includes(record.type));
  return Array.from(groupBy(limited, ({ record }) => isForEachGroup && record.group).values());
}

function* checkConcurrency(claims: readonly Claim[], max: number, evidence: Evidence): Generator<Violation> {
  for (const { claim, running } of concurrencyAtStarts(claims, evidence)) {
    if (running <= max) continue;
    yield { rule: 'over concurrency', id: claim.record.id, detail: `with it ${running} tasks ran at once` };
  }
}

function* checkRate(
  claims: readonly Claim[],
  rate: Rate,
  { oldWorker, interruptions }: Evidence,
): Generator<Violation> {
  // Each release has windows of its own, which is why the window starts afresh at the handover.
  const [ofOld, ofNew] = [true, false].map((isOld) =>
    claims.filter(({ pid }) => (pid === oldWorker?.pid) === isOld),
  );
  // A claim whose answer was lost is undone and leaves no trace, except for the window that it has opened.
  // Only where a fault could have lost an answer may a window therefore begin before its first start.
  const earliestOpening = (start: number) =>
    Math.min(start, ...interruptions.flatMap(({ from, to }) => (to + rate.per > start ? from : [])));
  const excesses = [
    firstExcess(ofNew!.map(startOf), rate, earliestOpening),
    // The last release counts a job when it takes it, which can be long before the claim or without any.
    firstExcess(
      ofOld!.map((claim) => ({ ...startOf(claim), from: claim.record.createdAt })),
      rate,
      () => -Infinity,
    ),
  ];
  for (const { id, to } of excesses.flatMap((excess) => excess ?? [])) {
    const detail = `no windows of ${rate.per} ms with ${rate.max} starts each hold the starts up to its own, at ${to}`;
    yield { rule: 'over rate limit', id, detail };
  }
}

/**
 * For each limit by name, the most tasks that ran at once, or that were claimed within one `per`. They show that the
 * limits were reached.
 */
export function peaksOf(claims: readonly Claim[], evidence: Evidence): Map<string, number> {
  const peakOf = (counted: Claim[], per: number | undefined) => {
    let [peak, first] = [0, 0];
    if (per === undefined) {
      for (const { running } of concurrencyAtStarts(counted, evidence)) peak = Math.max(peak, running);
      return peak;
    }
    const times = counted.map(({ entry }) => entry.startedAt).sort((a, b) => a - b);
    times.forEach((time, index) => {
      while (times[first]! <= time - per) first++;
      peak = Math.max(peak, index + 1 - first);
    });
    return peak;
  };
  return new Map(
    LIMITS.map((limit) => [
      limit.name,
      Math.max(0, ...countedTogether(claims, limit).map((counted) => peakOf(counted, limit.per))),
    ]),
  );
}

/**
 * Counts, in the journal's order, the handlers whose tasks were theirs. One whose worker was lost stops counting when
 * its task is recovered, although it may go on. The last release frees its place before it recovers the task.
 */
function* concurrencyAtStarts(claims: readonly Claim[], { oldWorker }: Evidence) {
  const started = claims.filter(({ start }) => start);
  let running: Claim[] = [];
  for (const claim of started.sort((a, b) => a.start!.place - b.start!.place)) {
    const { place, at } = claim.start!;
    const isRunning = ({ entry, end, pid, isRecorded }: Claim) =>
      (end?.place ?? Infinity) > place && (isRecorded || (pid !== oldWorker?.pid && at < entry.finishedAt!));
    running = [...running, claim].filter(isRunning);
    if (running.includes(claim)) yield { claim, running: running.length };
  }
}

/** A worker notes the time before it sends its claim, and the handler starts after the answer. */
function startOf({ record, entry, start }: Claim): Start {
  return { id: record.id, from: entry.startedAt, to: start?.at ?? entry.finishedAt ?? Infinity };
}

/**
 * Looks for windows that explain the starts: each begins with a start, lasts for `per`, and has at most `max` starts.
 * Returns the first start that no choice of windows has room for.
 */
function firstExcess(
  starts: Start[],
  { max, per }: Rate,
  earliestOpening: (start: number) => number,
): Start | undefined {
  // Whatever their real order was, the nth start lies between the nth of the lower and of the upper bounds.
  const earliest = starts.map(({ from }) => from).sort((a, b) => a - b);
  const latest = starts.toSorted((a, b) => a.to - b.to);
  /** For each number of starts that whole windows can hold, the soonest that the last of those windows ends. */
  const ends = [-Infinity];
  for (let first = 0; first < Math.min(ends.length, starts.length); first++) {
    const soonest = Math.max(ends[first]!, earliestOpening(earliest[first]!));
    for (let last = first; last < Math.min(first + max, starts.length); last++) {
      const opens = Math.max(soonest, earliest[last]! - per + 1);
      if (opens > latest[first]!.to) break;
      ends[last + 1] = Math.min(ends[last + 1] ?? Infinity, opens + per);
    }
  }
  return latest[ends.length - 1];
}
