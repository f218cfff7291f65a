// The entry point of the flow machine, which `flow/run/driver.ts` calls. A *transition* applies some events to a run
// and then starts whatever has become ready. `state.ts` explains the run's frames, nodes, jobs and steps. They are
// stored as *cells*, which are small JSON values in the run's own table.
//
// This file has the main loop. `frames.ts` chooses a flow's next nodes, `nodes.ts` carries out a node's visit, and
// `jobs.ts` starts, retries and ends a node's work. `stopping.ts` handles cancels and timeouts.
import type { Evaluator } from '../../expression/evaluation/evaluator.js';
import { systemTaskError } from '../../model/failure.js';
import { decodeStateChanges } from '../../model/flow-state.js';
import type { RunHead } from '../../store/store.js';
import { chunks } from '../../util/collections.js';
import { failureFromError, errorWithNodePath } from './failures.js';
import { startItems } from './items.js';
import { endTry, launchTry, handleDueTimer, startJob } from './jobs.js';
import { changeMailbox } from './mailbox.js';
import { recordJobResult, enterNode } from './nodes.js';
import { setState } from './scope.js';
import {
  jobAddressOf,
  cellKeys,
  ROOT_JOB,
  type RunEffect,
  type FlowJob,
  type JobResult,
  type RunEvent,
  type MachineStep,
  type PendingJobResult,
} from './state.js';
import { cleanUpFrame, continueStopping, recordCancelledJob, stopJob } from './stopping.js';
import { TransitionState, type TransitionBudget, type RunView } from './transition-state.js';

/** The most postponed steps in one cell. */
const STEPS_PER_PAGE = 500;

/** What a transition has decided. The caller must commit the head, the cells and the effects together. */
export interface Transition {
  readonly head: RunHead;
  /** The text of each changed cell by its key. The text is undefined for a cell that must be deleted. */
  readonly changes: ReadonlyMap<string, string | undefined>;
  /** The effects, in the order in which they must be carried out. */
  readonly effects: readonly RunEffect[];
  /** The units of the budget that the transition has used. */
  readonly spent: number;
}

/**
 * Works out how a run changes when `events` happen, and what must be done next. It writes nothing itself.
 *
 * An event for a task or timer that the run no longer waits for is ignored, so such events may come late or twice. If
 * `evaluator` throws, for example because it may not wait for the sandbox, the promise rejects with that error.
 */
export async function computeTransition(
  run: RunView,
  events: readonly RunEvent[],
  budget?: TransitionBudget,
  evaluator?: Evaluator,
): Promise<Transition> {
  const transition = new TransitionState(run, budget, evaluator);
  const needed: string[] = [];
  for (const event of events) needed.push(...cellsNeededBy(event));
  await transition.cells.load(needed);
  for (const event of events) {
    await applyEvent(transition, event);
    await passResultsUp(transition);
    // Each task that is stopped reports its end in the same commit. If that event went on stopping, so would the next.
    if (event.kind === 'task' || !transition.head.stopping || !transition.mayStopMore()) continue;
    await continueStopping(transition);
    await passResultsUp(transition);
  }
  await takeSteps(transition);
  const changes = transition.cells.changes();
  for (const [key, text] of transition.values.changes) changes.set(key, text);
  return { head: transition.head, changes, effects: transition.effects, spent: transition.spent };
}

/** Returns the keys of the cells that an event will touch, so that the cells of all events are read together. */
function cellsNeededBy(event: RunEvent): string[] {
  const address = 'job' in event ? jobAddressOf(event.job) : undefined;
  return address
    ? [cellKeys.job(address), cellKeys.frame(address.frame), cellKeys.node(address.frame, address.node)]
    : [];
}

async function applyEvent(transition: TransitionState, event: RunEvent): Promise<void> {
  const { cells, values, head } = transition;
  switch (event.kind) {
    case 'start': {
      // A run that already has a frame is being retried, and continues in that frame.
      const isRetry = head.frame !== undefined;
      await startJob(transition, ROOT_JOB, { input: values.fromText(event.inputJson) }, isRetry);
      head.retryFrom = undefined;
      return;
    }
    case 'task':
      return applyTaskResult(transition, event);
    case 'timer': {
      const job = await cells.get<FlowJob>(event.job);
      if (!job?.timer || job.ticket !== event.ticket) return;
      return handleDueTimer(transition, event.job, job);
    }
    case 'signal': {
      const output = values.fromText(event.valueJson);
      const job = await changeMailbox(transition, event.name, (mailbox) => {
        const waitingJob = mailbox.jobs.shift();
        if (waitingJob === undefined) mailbox.values.push(output);
        return waitingJob;
      });
      if (job !== undefined) transition.pendingResults.push({ do: 'end job', job, result: { output } });
      return;
    }
    case 'cancel':
      return cancelRun(transition);
    case 'pause':
    case 'resume':
      head.paused = event.kind === 'pause' || undefined;
      return;
    case 'continue':
      return;
  }
}

/** Begins to stop the run, unless it has not started or is over. A pause ends, so that the `always` nodes can run. */
async function cancelRun(transition: TransitionState): Promise<void> {
  const job = await transition.cells.get<FlowJob>(ROOT_JOB);
  if (!job?.ticket && !job?.stoppedBy) return;
  Object.assign(transition.head, { cancelling: true, paused: undefined });
  const error = systemTaskError('CANCELLED', 'The run was cancelled.');
  if (await stopJob(transition, ROOT_JOB, job, 'cancel', error))
    transition.pendingResults.push({ do: 'cancelled', job: ROOT_JOB });
}

/** Ends the try of the job that waits for a task, after applying the task's changes to the flow's state. */
async function applyTaskResult(
  transition: TransitionState,
  event: Extract<RunEvent, { kind: 'task' }>,
): Promise<void> {
  const job = await transition.cells.get<FlowJob>(event.job);
  if (job?.task !== event.task) return;
  const { attempts, error, outputJson = '', action, stateJson, failedAttempts } = event.result;
  job.task = undefined;
  job.attempts += attempts;
  transition.head.tasks--;
  let result: JobResult = error
    ? { failure: { error, timedOut: error.code === 'TIMEOUT' } }
    : { output: transition.values.fromText(outputJson), action };
  if (stateJson && !error) {
    try {
      const context = await transition.frameContext(jobAddressOf(event.job)!.frame);
      await setState(transition, context, decodeStateChanges(stateJson));
    } catch (thrown) {
      result = { failure: failureFromError(thrown) };
    }
  }
  await endTry(transition, event.job, job, result, { id: event.task, attempts, failedAttempts });
}

/**
 * Passes results upwards until none is pending. Handling one result can add another, as when a frame's last node ends
 * and so ends the job above the frame. The loop also reaches the results that are added while it runs.
 */
async function passResultsUp(transition: TransitionState): Promise<void> {
  const { pendingResults, framesToCleanUp } = transition;
  while (pendingResults.length > 0 || framesToCleanUp.size > 0) {
    for (const pending of pendingResults) await passResultUp(transition, pending);
    pendingResults.length = 0;
    for (const id of framesToCleanUp) await cleanUpFrame(transition, id);
    framesToCleanUp.clear();
  }
}

async function passResultUp(transition: TransitionState, pending: PendingJobResult): Promise<void> {
  const { job } = pending;
  const address = jobAddressOf(job);
  switch (pending.do) {
    case 'end job':
      return endTry(transition, job, (await transition.cells.get<FlowJob>(job))!, pending.result);
    case 'conclude':
      return address
        ? recordJobResult(transition, address, pending.ended, pending.result)
        : endRun(transition, pending.result);
    case 'cancelled':
      if (address) return recordCancelledJob(transition, address);
      transition.head.cancelling = undefined;
      transition.effects.push({ kind: 'cancelled' });
  }
}

/** Turns the result of the root job into the effect that ends the run. */
async function endRun(transition: TransitionState, result: JobResult): Promise<void> {
  if ('output' in result) {
    transition.effects.push({
      kind: 'end',
      outputJson: await transition.values.text(result.output),
      action: result.action,
    });
    return;
  }
  // The `path` of a node's error points into that node's data, so it is left out of the run's error.
  const { path, ...error } = errorWithNodePath(result.failure);
  transition.effects.push({
    kind: 'end',
    error: { ...error, code: result.failure.timedOut ? 'TIMEOUT' : 'TASK_FAILED' },
  });
}

/**
 * Takes the postponed steps and then the new ones, for as long as the transition may start more. The new steps that
 * remain are postponed behind the older ones. A `continue` effect then asks for another transition, unless the run is
 * paused. It does the same if work remains to be stopped.
 */
async function takeSteps(transition: TransitionState): Promise<void> {
  const { head, cells, steps } = transition;
  const take = async (step: MachineStep): Promise<void> => {
    transition.stepsTaken++;
    await takeStep(transition, step);
    await passResultsUp(transition);
  };

  while (head.agendaFrom < head.agendaTo && transition.mayStartMore()) {
    const key = cellKeys.postponedSteps(head.agendaFrom);
    const page = (await cells.get<MachineStep[]>(key))!;
    while (page.length > 0 && transition.mayStartMore()) await take(page.shift()!);
    cells.set(key, page.length > 0 ? page : undefined);
    if (page.length === 0) head.agendaFrom++;
  }
  let next = 0;
  while (next < steps.length && transition.mayStartMore()) await take(steps[next++]!);
  for (const page of chunks(steps.slice(next), STEPS_PER_PAGE))
    cells.set(cellKeys.postponedSteps(head.agendaTo++), page);
  if (head.stopping || (head.agendaFrom < head.agendaTo && !head.paused))
    transition.effects.push({ kind: 'continue' });
}

/** Takes one step. It ignores a step that has become stale, because its job or frame was stopped or retried. */
async function takeStep(transition: TransitionState, step: MachineStep): Promise<void> {
  if (step.do === 'launch') {
    const job = await transition.cells.get<FlowJob>(step.job);
    return job?.ticket === step.ticket ? launchTry(transition, step.job, job) : undefined;
  }
  const context = await transition.frameContext(step.frame);
  if (!context.frame.open || context.frame.epoch !== step.epoch) return;
  const node = context.plan.nodes.get(step.node)!;
  if (context.frame.stopping) {
    if (node.rule !== 'always') return;
    // A step from before the frame was stopped may already have entered the node.
    const { state = 'scheduled' } = (await transition.getNode(context, node.name)) ?? {};
    if (step.do === 'enter' && state !== 'scheduled') return;
  }
  await (step.do === 'enter'
    ? enterNode(transition, context, node, step.succeeded ?? 0)
    : startItems(transition, context, node));
}
