// Checks the arguments of the four durable calls of a context, and turns each into a `PlannedStep`.
import { types } from 'node:util';
import type { Pusher } from '../../api/pusher.js';
import { checkFunction, checkKeys, checkName, optional } from '../../model/checks.js';
import { parseDuration, parseMoment, type Duration } from '../../model/duration.js';
import { invalid } from '../../model/errors.js';
import { refuseMerging, type PushOptions } from '../../model/push-options.js';
import { parseRetry } from '../../model/retry.js';
import { checkSchema, type Schema } from '../../model/schema.js';
import type { DurableStepOptions, StepKind, WaitForOptions } from '../../model/steps.js';
import type { StepCall } from '../../queue/journal/entries.js';
import { hashOf } from '../../util/hash.js';
import type { StepRequest } from './protocol.js';
import type { StepWork } from './step-attempt.js';

const DIGEST_LENGTH = 16;

/** One durable call whose arguments have been checked. */
export interface PlannedStep {
  readonly kind: StepKind;
  readonly name: string;
  readonly digest?: string;
  /** The function and options of a `ctx.step`. */
  readonly work?: StepWork;
  /** The schema of a `ctx.waitFor`. */
  readonly schema?: Schema;
  /** Returns the request that starts the step. It is called only if the step has no result yet. */
  request(call: StepCall): StepRequest | Promise<StepRequest>;
}

export function planStep(
  name: string,
  work: StepWork['work'],
  options: DurableStepOptions = {},
): PlannedStep {
  if (types.isPromise(work))
    throw invalid(
      'work',
      'must be a function, not a promise, so that a replay can skip it. Put "() =>" before it.',
    );
  checkKeys(options, ['retry', 'timeout'], 'options');
  return {
    kind: 'step',
    name: checkName(name, 'name'),
    work: {
      work: checkFunction(work, 'work'),
      retry: optional(options.retry, (retry) => parseRetry(retry, 'options.retry')),
      timeoutMs: optional(options.timeout, (timeout) => parseDuration(timeout, 'options.timeout', 1)),
    },
    request: (call) => ({ kind: 'step', call }),
  };
}

export function planSleep(name: string, until: Duration | Date): PlannedStep {
  if (until === undefined)
    throw invalid('until', "is missing. A sleep has a name and a duration: ctx.sleep('pause', '3d').");
  checkName(name, 'name');
  const end = types.isDate(until)
    ? { at: parseMoment(until, 'until') }
    : { ms: parseDuration(until, 'until') };
  return { kind: 'sleep', name, request: (call) => ({ kind: 'sleep', call, ...end }) };
}

export function planWaitFor(name: string, options: WaitForOptions = {}): PlannedStep {
  checkKeys(options, ['timeout', 'schema'], 'options');
  const timeoutMs = optional(options.timeout, (timeout) => parseDuration(timeout, 'options.timeout'));
  return {
    kind: 'waitFor',
    name: checkName(name, 'name'),
    schema: optional(options.schema, (schema) => checkSchema(schema, 'options.schema')),
    request: (call) => ({ kind: 'waitFor', call, timeoutMs }),
  };
}

export function planRun(
  pusher: Pusher,
  parent: string,
  [task, input, options]: [task: unknown, input?: unknown, options?: PushOptions],
): PlannedStep {
  const spec = { ...pusher.createSpec(task, input, options), parent };
  refuseMerging(options, 'options', 'cannot be used with ctx.run. To share a child, give it an id.');
  return {
    kind: 'run',
    name: options?.id ?? spec.type,
    digest: hashOf(spec.inputJson).slice(0, DIGEST_LENGTH),
    request(call) {
      const request = { kind: 'run', call, spec } as const;
      return pusher.checkInput(task, spec.inputJson)?.then(() => request) ?? request;
    },
  };
}
