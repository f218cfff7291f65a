// Detects leftovers: work that a thread task started and that is still under way after its handler has ended. It
// compares two of Node's lists of the resources that keep the event loop alive. `ThreadMonitor` is the caller.

/** The kinds of resource that count as work: timers, I/O requests, connections being made, and listening servers. */
const WORK = /^(Timeout|Immediate)$|Req|ConnectWrap|ServerWrap/;
/** Open connections and child processes. They are not leftovers, since a module keeps them for its next task. */
const KEPT_OPEN = /^(TCPSocket|Pipe|UDP|Process)Wrap$/;
/** How many timers each open connection excuses. A connection pool has timers that close or test its connections. */
const TIMERS_PER_CONNECTION = 8;

/** Returns the kind of each piece of work that is in the list `now` and was not in the list `before`. */
export function workSince(before: readonly string[], now = process.getActiveResourcesInfo()): string[] {
  const counts = new Map<string, number>();
  for (const kind of before) counts.set(kind, (counts.get(kind) ?? 0) + 1);
  return now.filter((kind) => {
    const count = counts.get(kind) ?? 0;
    counts.set(kind, count - 1);
    return count <= 0 && WORK.test(kind);
  });
}

/** Returns the work that has started since `before`. Timers are left out if the open connections excuse them all. */
export function leftoversSince(before: readonly string[]): string[] {
  const now = process.getActiveResourcesInfo();
  const connections = now.filter((kind) => KEPT_OPEN.test(kind)).length;
  const timers = now.filter((kind) => kind === 'Timeout').length;
  const work = workSince(before, now);
  return timers <= connections * TIMERS_PER_CONNECTION ? work.filter((kind) => kind !== 'Timeout') : work;
}
