// The built-in middleware `circuitBreaker`. It keeps one circuit for each task type, in this process's memory.

import { checkChoice, checkFunction, checkInteger, checkKeys, optional } from '../model/checks.js';
import type { Middleware, TaskContext } from '../model/context.js';
import { parseDuration, type Duration } from '../model/duration.js';
import { NonRetryableError, RetryAfterError, retryAdviceOf } from '../model/retry.js';
import { systemClock, TEST_CLOCK, type Clock } from '../util/clock.js';
import { getOrCreate } from '../util/collections.js';
import { callSafely, observe } from './attempt-end.js';

/**
 * The state of one task type's circuit.
 * - `closed`: attempts run as usual, and their failures are counted.
 * - `open`: every task is turned away until `resetAfter` has passed.
 * - `half-open`: one attempt, the probe, may run. Its success closes the circuit, and its failure opens it again.
 */
type CircuitState = 'closed' | 'open' | 'half-open';

export interface CircuitBreakerOptions {
  /** This many failed attempts in a row open a type's circuit. */
  failures: number;
  /** How long a circuit stays open before one attempt is let through. */
  resetAfter: Duration;
  /**
   * What happens to a task while its circuit is open. `postpone`, the default, puts it off and costs it no attempt.
   * `fail` fails it at once and without retries, with an error named `CircuitOpenError`, so that a `fallback` answers.
   */
  whenOpen?: 'postpone' | 'fail';
  /**
   * Decides whether an error counts as a failure. By default every error does except a `NonRetryableError`, which
   * blames the task and not the service that it calls. A timeout always counts.
   */
  isFailure?(error: unknown): boolean;
  /** Called whenever a type's circuit changes its state. */
  onChange?(change: { type: string; state: CircuitState }): unknown;
}

/**
 * One type's circuit. Each change of state makes a new object, so that an attempt which began before the change can
 * be recognised and ignored.
 */
interface Circuit {
  readonly state: CircuitState;
  readonly since: number;
  failures: number;
  /** Whether the one attempt that a half-open circuit lets through is running. */
  probing: boolean;
}

/** The longest time for which a task is postponed while the probe is running. */
const PROBE_WAIT_MS = 1000;

/**
 * Makes middleware that keeps a type's handler from being called while it keeps failing in this process. The tasks are
 * postponed meanwhile, or fail at once.
 */
export function circuitBreaker(options: CircuitBreakerOptions): Middleware {
  checkKeys(options, ['failures', 'resetAfter', 'whenOpen', 'isFailure', 'onChange'], 'circuitBreaker');
  const limit = checkInteger(options.failures, 'circuitBreaker.failures', 1);
  const resetMs = parseDuration(options.resetAfter, 'circuitBreaker.resetAfter', 1);
  const whenOpen = checkChoice(
    options.whenOpen ?? 'postpone',
    ['postpone', 'fail'],
    'circuitBreaker.whenOpen',
  );
  const isFailure = checkFunction(options.isFailure ?? isWorthRetrying, 'circuitBreaker.isFailure');
  const onChange = optional(options.onChange, (given) => checkFunction(given, 'circuitBreaker.onChange'));
  const circuits = new Map<string, Circuit>();

  const change = (type: string, state: CircuitState, now: number): Circuit => {
    const circuit = newCircuit(state, now);
    circuits.set(type, circuit);
    callSafely(() => onChange?.({ type, state }));
    return circuit;
  };

  const refusal = (type: string, waitMs: number): Error => {
    const message = `The circuit of ${type} is open.`;
    return whenOpen === 'fail'
      ? Object.assign(new NonRetryableError(message), { name: 'CircuitOpenError' })
      : new RetryAfterError(waitMs, { spendAttempt: false, message });
  };

  // Returns the circuit under which an attempt may run, or throws the error that postpones or fails its task.
  const admit = (type: string, now: number): Circuit => {
    let circuit = getOrCreate(circuits, type, () => newCircuit('closed', now));
    if (circuit.state === 'open') {
      if (now < circuit.since + resetMs) throw refusal(type, circuit.since + resetMs - now);
      circuit = change(type, 'half-open', now);
    }
    if (circuit.probing) throw refusal(type, Math.min(resetMs, PROBE_WAIT_MS));
    circuit.probing = circuit.state === 'half-open';
    return circuit;
  };

  return (ctx, next) => {
    const { type } = ctx;
    const clock = clockOf(ctx);
    const circuit = admit(type, clock.now());
    return observe(ctx, next, ({ outcome, error }) => {
      if (circuits.get(type) !== circuit) return;
      const wasProbe = circuit.probing;
      circuit.probing = false;
      if (outcome === 'succeeded') {
        circuit.failures = 0;
        if (wasProbe) change(type, 'closed', clock.now());
      } else if (outcome === 'timedOut' || (outcome === 'failed' && isFailure(error))) {
        if (wasProbe || ++circuit.failures >= limit) change(type, 'open', clock.now());
      }
    });
  };
}

function newCircuit(state: CircuitState, since: number): Circuit {
  return { state, since, failures: 0, probing: false };
}

function isWorthRetrying(error: unknown): boolean {
  return retryAdviceOf(error)?.retry !== false;
}

/** Returns the test kit's clock if the task runs under it, and otherwise the real one. */
function clockOf(ctx: TaskContext): Clock {
  return (ctx as { [TEST_CLOCK]?: Clock })[TEST_CLOCK] ?? systemClock;
}
