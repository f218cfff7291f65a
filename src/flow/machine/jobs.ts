// Starts, retries and ends jobs. A *job* is a node's work for one input: a task, a sleep, a wait for a signal, or a
// sub-flow. `nodes.ts` starts a job and gets its result. In between, the job may make several *tries*: first its own
// work, as often as its retry policy allows, and then each of its fallback tasks. `key` is always the key under which
// the job is stored in the run's own table (see `state.ts`).
import { NodeError } from '../../expression/problems.js';
import { checkName } from '../../model/checks.js';
import { formatDuration } from '../../model/duration.js';
import { systemTaskError } from '../../model/failure.js';
import type { TaskError } from '../../model/record.js';
import { retryDelay } from '../../model/retry.js';
import type { JobSpec, NodeWork } from '../parse/plan.js';
import { wakeTime } from '../parse/sleep.js';
import { errorWithNodePath, failureFromError } from './failures.js';
import { openFrame } from './frames.js';
import { changeMailbox } from './mailbox.js';
import { reopenFrame } from './retrying.js';
import { jobAddressOf, ROOT_JOB, type FlowJob, type JobResult, type NodeTaskResult } from './state.js';
import { stopJob, stopWaiting } from './stopping.js';
import { saveFailedTries } from './trail.js';
import type { TransitionState } from './transition-state.js';

type EndedTask = { readonly id: string } & Pick<NodeTaskResult, 'attempts' | 'failedAttempts'>;

/**
 * Creates a job and launches its first try. With `resume`, the job takes over the sub-flow of the earlier job with
 * the same key, so a sub-flow that failed or was stopped continues where it was.
 */
export async function startJob(
  transition: TransitionState,
  key: string,
  given: Pick<FlowJob, 'input' | 'item' | 'argument'>,
  resume: boolean,
): Promise<void> {
  const frame = resume ? (await transition.cells.get<FlowJob>(key))?.frame : undefined;
  const { input, item, argument } = given;
  // Every field is given, so that all jobs have the same object shape, which keeps access to them fast in V8.
  await launchTry(transition, key, {
    input,
    item,
    argument,
    ticket: 0,
    tries: 0,
    attempts: 0,
    fallbacks: 0,
    frame,
    task: undefined,
    signal: undefined,
    timer: undefined,
    stoppedBy: undefined,
  });
}

/** Starts one try of a job: its node's own work, or its current fallback task. */
export async function launchTry(transition: TransitionState, key: string, job: FlowJob): Promise<void> {
  const spec = await transition.specOf(key);
  const work: NodeWork =
    job.fallbacks > 0 ? { kind: 'task', type: spec.fallback[job.fallbacks - 1]! } : spec.work;
  job.ticket = transition.nextSerial();
  job.tries++;
  transition.cells.set(key, job);
  if (work.kind === 'task') return pushTask(transition, key, job, work.type, spec);
  job.attempts++;
  try {
    const output = await beginWork(transition, key, job, work);
    if (output !== undefined) transition.pendingResults.push({ do: 'end job', job: key, result: { output } });
    else if (spec.timeoutMs !== undefined)
      setTimer(transition, key, job, 'timeout', transition.run.now + spec.timeoutMs);
  } catch (error) {
    transition.pendingResults.push({ do: 'end job', job: key, result: { failure: failureFromError(error) } });
  }
}

/** Asks for a job's task to be pushed. The queue applies a task's retries and timeout, so the job sets no timer. */
async function pushTask(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  type: string,
  spec: JobSpec,
): Promise<void> {
  const task = (job.task = transition.run.taskPrefix + job.ticket);
  const inputJson = await transition.values.text(job.input);
  const retry = job.fallbacks === 0 ? spec.retry : undefined;
  transition.head.tasks++;
  transition.pushedLength += inputJson.length;
  transition.effects.push({
    kind: 'push',
    job: key,
    task,
    type,
    inputJson,
    retry,
    timeoutMs: spec.timeoutMs,
  });
}

/** Begins work that is not a task. It returns the output if the work is done at once, and otherwise undefined. */
async function beginWork(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  work: Exclude<NodeWork, { kind: 'task' }>,
): Promise<string | undefined> {
  switch (work.kind) {
    case 'none':
      return job.input;
    case 'fail':
      throw new NodeError(
        typeof job.argument === 'string' ? job.argument : (JSON.stringify(job.argument) ?? 'It failed.'),
      );
    case 'sleep':
      setTimer(transition, key, job, 'wake', wakeTime(job.argument, 'sleep', transition.run.now));
      return undefined;
    case 'wait': {
      const signal = checkName(job.argument, 'wait');
      const kept = await changeMailbox(transition, signal, ({ values, jobs }) => {
        const value = values.shift();
        if (value === undefined) jobs.push(key);
        return value;
      });
      if (kept === undefined) job.signal = signal;
      return kept;
    }
    default:
      if (job.frame === undefined) job.frame = await openFrame(transition, key, job, work);
      else await reopenFrame(transition, job.frame);
      return undefined;
  }
}

function setTimer(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  kind: NonNullable<FlowJob['timer']>['kind'],
  at: number,
): void {
  job.timer = { kind, at };
  transition.effects.push({ kind: 'timer', job: key, ticket: job.ticket, at });
}

/** Handles a job's timer that is due: a retry delay is over, a sleep has ended, or the job has timed out. */
export async function handleDueTimer(transition: TransitionState, key: string, job: FlowJob): Promise<void> {
  const { kind } = job.timer!;
  if (kind === 'retry') return addLaunchStep(transition, key, job);
  if (kind === 'wake') return endTry(transition, key, job, { output: job.input });
  const error = await timeoutError(transition, key, job);
  // A run that ends by its timeout must run its `always` nodes even if it is paused.
  if (key === ROOT_JOB && job.tries >= (transition.run.retry?.attempts ?? 1))
    transition.head.paused = undefined;
  if (await stopJob(transition, key, job, 'timeout', error))
    await endTry(transition, key, job, { failure: { error, timedOut: true } });
}

async function timeoutError(transition: TransitionState, key: string, job: FlowJob): Promise<TaskError> {
  const span = formatDuration((await transition.specOf(key)).timeoutMs!);
  const what = job.signal === undefined ? 'It did not end' : `No signal ${JSON.stringify(job.signal)} came`;
  return systemTaskError('TIMEOUT', `${what} within its timeout of ${span}.`);
}

/** Adds a step for the job's next try. As a step, the try waits while the run is paused or the budget is spent. */
async function addLaunchStep(transition: TransitionState, key: string, job: FlowJob): Promise<void> {
  await stopWaiting(transition, key, job);
  transition.steps.push({ do: 'launch', job: key, ticket: (job.ticket = transition.nextSerial()) });
}

/**
 * Ends a job's current try. After a failure the job is retried if its policy allows, or else moves on to its next
 * fallback. In any other case the result is final, and is passed up to the job's node.
 *
 * `task` is the task that has ended, if the try was a task. Such a try is not retried here, because the
 * queue has already used up the task's attempts.
 */
export async function endTry(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  given: JobResult,
  task?: EndedTask,
): Promise<void> {
  const { stoppedBy } = job;
  job.stoppedBy = undefined;
  await stopWaiting(transition, key, job);
  if (stoppedBy === 'cancel') return void transition.pendingResults.push({ do: 'cancelled', job: key });
  const result: JobResult = stoppedBy
    ? { failure: { error: await timeoutError(transition, key, job), timedOut: true } }
    : given;
  if ('failure' in result || task?.failedAttempts) await noteFailures(transition, key, job, result, task);
  if ('failure' in result) {
    const { retry, fallback } = await transition.specOf(key);
    if (task === undefined && retry && job.tries < retry.attempts) {
      job.ticket = transition.nextSerial();
      return setTimer(
        transition,
        key,
        job,
        'retry',
        transition.run.now + retryDelay(retry, job.tries, transition.run.random),
      );
    }
    if (job.fallbacks < fallback.length) {
      job.fallbacks++;
      return addLaunchStep(transition, key, job);
    }
  } else {
    transition.cells.set(key, undefined);
  }
  transition.pendingResults.push({ do: 'conclude', job: key, ended: { ...job, task: task?.id }, result });
}

/** Puts on the trail the failed attempts of a try's task, and the try's own failure if that is not one of them. */
async function noteFailures(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  result: JobResult,
  task: EndedTask | undefined,
): Promise<void> {
  const address = jobAddressOf(key);
  if (!address) return;
  const attempts = [...(task?.failedAttempts ?? [])];
  const error = 'failure' in result && errorWithNodePath(result.failure);
  if (error && error.message !== attempts.at(-1)?.error.message)
    attempts.push({ attempt: task ? task.attempts || 1 : job.tries, finishedAt: transition.run.now, error });
  const fallback = (await transition.specOf(key)).fallback[job.fallbacks - 1];
  const tries = attempts.map((attempt) => ({ ...attempt, fallback, task: task?.id }));
  await saveFailedTries(transition, address, tries);
}
