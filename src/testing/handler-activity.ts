import { getEventListeners } from 'node:events';

/**
 * The types of Node's async resources that stand for work that will end by itself, such as a file operation or a timer.
 * A socket is not among them, because a connection pool keeps it open.
 */
const FINITE_WORK =
  /^(FSREQ|FILEHANDLECLOSEREQ|GETADDRINFO|GETNAMEINFO|QUERYWRAP|(TCP|PIPE)CONNECT|HTTPCLIENTREQUEST|PROCESSWRAP|WORKER$|Immediate|Timeout|fetch)/;

/** An async resource that a handler has created and that has not been destroyed yet. */
export interface HandlerResource {
  /** The type that Node's async hooks report, or `fetch` for a request made with `fetch`. */
  readonly type: string;
  readonly handle: { hasRef?(): boolean | undefined };
  /** The delay, if the resource is a timer. */
  readonly delayMs?: number;
}

export interface HandlerActivityOptions {
  /** The handler's `ctx.signal`. */
  readonly signal: AbortSignal;
  /** The attempt's timeout, if it has one. */
  readonly timeoutMs: number | undefined;
  /** Whether the handler runs on a worker thread, where its resources cannot be seen. */
  readonly onThread: boolean;
  /** The test queue's `patience` option: the real time of silence after which a handler counts as waiting. */
  readonly patienceMs: number;
}

/**
 * What one running handler has under way. The test kit must not move its clock while a handler is doing real work, or a
 * slow machine would cause false timeouts. But it must move the clock for a handler that is waiting for a timeout or
 * for a delayed child. `isWorking` tells the two apart, from what `HandlerTracker` records here.
 */
export class HandlerActivity {
  readonly resources = new Set<HandlerResource>();
  /** The number of other tasks whose results the handler is waiting for. */
  awaitedTasks = 0;
  /** The real time at which the handler's code last created a promise or another async resource. */
  activeAt = performance.now();
  readonly #startedAt = this.activeAt;
  readonly #options: HandlerActivityOptions;

  constructor(options: HandlerActivityOptions) {
    this.#options = options;
  }

  /** Whether the handler may still make progress while the test's clock stands still. */
  get isWorking(): boolean {
    const { signal, timeoutMs, onThread, patienceMs } = this.#options;
    const now = performance.now();
    // The handler has had more real time than its timeout would give it outside a test.
    if (now - this.#startedAt > (timeoutMs ?? Infinity) + patienceMs) return false;
    if (onThread) return this.awaitedTasks === 0 && !signal.aborted;

    const listensToSignal = getEventListeners(signal, 'abort').length > 0;
    // A long timer is not work. With a timeout, a timer that is at least as long would lose to that timeout. With none,
    // a long timer beside a wait for the signal or for a task is taken to be a deadline for that wait.
    const timerLimitMs = timeoutMs ?? (listensToSignal || this.awaitedTasks > 0 ? patienceMs : Infinity);
    // Resources that were unreferenced are left out, since they would not keep a process alive either.
    const openResources = Array.from(this.resources).filter(
      ({ handle, delayMs = 0 }) => delayMs < timerLimitMs && (!handle.hasRef || handle.hasRef()),
    );
    const hasFiniteWork = openResources.some(({ type }) => FINITE_WORK.test(type));
    const wasActiveLately = now - this.activeAt < patienceMs;
    // A handler that was told to stop gets a short while to clean up.
    if (signal.aborted) return hasFiniteWork && wasActiveLately;
    if (hasFiniteWork) return true;
    if (this.awaitedTasks > 0) return false;
    // A query on a connection that was opened earlier creates no resource, so only a long silence rules one out. But a
    // handler that listens to its signal, with nothing open that could answer it, is waiting for that signal.
    return wasActiveLately && (!listensToSignal || openResources.length > 0 || hasOpenConnection());
  }
}

function hasOpenConnection(): boolean {
  return process.getActiveResourcesInfo().includes('TCPSocketWrap');
}
