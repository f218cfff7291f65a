// Moves a flow from node to node. A *frame* is one instance of a flow within a run, and is stored as a *cell*, a
// small JSON value in the run's own table (see `state.ts`). `jobs.ts` opens a frame when a job's work is a flow, and
// `nodes.ts` calls `advanceFrame` when a node has ended. A frame that closes hands its result to its job.
//
// A flow whose plan has no `start` is a DAG: a node is entered once all the nodes that it needs have ended. A flow
// with a `start` is a route: one node runs at a time, and its action chooses the edge to the next node.
import { NodeError } from '../../expression/problems.js';
import { MAX_NODES, MAX_RUN_DEPTH } from '../limits.js';
import { lastNodesOf, reachableFrom, type PlanNode, type NodeWork } from '../parse/plan.js';
import { flowFailure, failureFromError } from './failures.js';
import { evaluate, outputsOf, evaluateToValue } from './scope.js';
import {
  jobAddressOf,
  cellKeys,
  type FlowFailure,
  type FlowJob,
  type NodeCell,
  type JobResult,
} from './state.js';
import { planOf, type FrameContext, type TransitionState } from './transition-state.js';
import { joinUnlessUnread } from './unread.js';

/**
 * Creates the frame for the flow that is a job's work, adds the steps that enter its first nodes, and returns the
 * frame's id. It throws a `NodeError` if flows are nested too deeply or the initial state cannot be evaluated.
 */
export async function openFrame(
  transition: TransitionState,
  key: string,
  job: FlowJob,
  work: Extract<NodeWork, { kind: 'flow' | 'inline' }>,
): Promise<number> {
  const address = jobAddressOf(key);
  const caller = address && (await transition.frameContext(address.frame)).frame;
  const depth = (caller?.depth ?? 0) + 1;
  if (depth > MAX_RUN_DEPTH) throw new NodeError(`Flows are nested more than ${MAX_RUN_DEPTH} deep.`);
  const isItem = address !== undefined && address.index >= 0;
  const origin =
    work.kind === 'flow'
      ? { flow: work.name, within: [] }
      : {
          flow: caller!.flow,
          within: [...caller!.within, address!.node],
          outer: address!.frame,
          item: isItem ? job.item : caller!.item,
          index: isItem ? address.index : caller!.index,
        };
  const prefix = address ? `${caller!.prefix}${address.node}${isItem ? `[${address.index}]` : ''}.` : '';
  const frame = { ...origin, job: key, prefix, depth, input: job.input, epoch: 0, open: true };
  const context: FrameContext = {
    id: transition.nextSerial(),
    frame,
    plan: planOf(transition.run.plan(origin.flow), origin.within),
  };
  const { plan } = context;
  if (plan.state) {
    const state = await evaluate(transition, plan.state, { context });
    context.frame.state = transition.values.fromData(state, 'state');
  }
  transition.saveFrame(context);
  if (!address) transition.head.frame = context.id;
  // No node of a new frame has a cell yet, so the cells of the first nodes need not be read.
  const enterFirst = (name: string): void => {
    transition.cells.assumeAbsent(cellKeys.node(context.id, name));
    addEnterStep(transition, context, name);
  };
  if (plan.start === undefined) {
    const nodes = nodesToRun(transition, context);
    context.frame.left = nodes.length;
    for (const { name, needs } of nodes) if (needs.length === 0) enterFirst(name);
  } else {
    Object.assign(context.frame, { current: plan.start, previous: job.input, steps: 1 });
    enterFirst(plan.start);
  }
  return context.id;
}

/** Moves a frame on after one of its nodes has ended: it enters the nodes that come next, or closes the frame. */
export async function advanceFrame(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
  failure: FlowFailure | undefined,
): Promise<void> {
  if (failure) context.frame.error = cell.error;
  transition.saveFrame(context);
  if (context.frame.stopping) transition.framesToCleanUp.add(context.id);
  // A route that is being stopped still follows its edge, so that a retry knows where to go on.
  if (context.plan.start !== undefined) await advanceRoute(transition, context, node, cell, failure);
  else if (!context.frame.stopping) await advanceDag(transition, context, node, cell, failure);
}

/**
 * Counts the ended node for each node that needs it, and enters those whose needs have all ended. A failure does not
 * stop the other branches, so the frame closes only when its last node has ended.
 */
async function advanceDag(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
  failure?: FlowFailure,
): Promise<void> {
  const { frame, plan } = context;
  const rank = failureRank(node, targetsOf(transition, context));
  if (failure && rank < (frame.failed?.rank ?? Infinity))
    frame.failed = { rank, failure: { at: failure.at, error: failure.error } };
  const wanted = wantedNodes(transition, context);
  const dependents = wanted ? node.dependents.filter((name) => wanted.has(name)) : node.dependents;
  // Until a retry resets the nodes, a node with only one need has no cell before it is entered. That saves a read.
  if (frame.epoch === 0) {
    for (const name of dependents) {
      if (plan.nodes.get(name)!.needs.length === 1)
        transition.cells.assumeAbsent(cellKeys.node(context.id, name));
    }
  }
  await transition.loadNodes(context, dependents);
  for (const name of dependents) {
    const dependent = plan.nodes.get(name)!;
    const waiting = (await transition.getNode(context, name)) ?? {
      state: 'scheduled',
      visits: 0,
      attempts: 0,
    };
    // A retry by release 0.1.0 keeps a dependent that has succeeded.
    if (waiting.state !== 'scheduled') continue;
    const arrived = (waiting.arrived ?? 0) + 1;
    const succeeded = (waiting.succeeded ?? 0) + (cell.state === 'succeeded' ? 1 : 0);
    if (arrived === dependent.needs.length) addEnterStep(transition, context, name, succeeded);
    else transition.setNode(context, dependent, { ...waiting, arrived, succeeded });
  }
  if (--frame.left! > 0) return;
  if (frame.failed) closeFrame(transition, context, { failure: frame.failed.failure });
  else await closeWithOutput(transition, context);
}

/**
 * Orders the failures of a DAG's nodes, of which the lowest becomes the frame's. A message that the flow's author wrote
 * goes first. An `always` node must not hide the failure before it, and a clean-up's failure does not count at all.
 */
function failureRank({ name, rank, work, rule, isCleanUp }: PlanNode, targets?: readonly string[]): number {
  if (isCleanUp && !targets?.includes(name)) return Infinity;
  if (work.kind === 'fail') return rank - MAX_NODES;
  return rule === 'always' ? rank + MAX_NODES : rank;
}

/**
 * Follows the edge for the ended node's action. The `default` edge takes any action without an edge of its own,
 * except `error` and `timeout`. The route ends at an edge to `null`, or after a node that has no `next` and did not
 * fail. In any other case where no edge fits, the frame fails.
 */
async function advanceRoute(
  transition: TransitionState,
  context: FrameContext,
  node: PlanNode,
  cell: NodeCell,
  failure?: FlowFailure,
): Promise<void> {
  const { frame, plan } = context;
  const { next } = node;
  const action = cell.action ?? 'default';
  const isException = action === 'error' || action === 'timeout';
  const edge = next?.has(action) ? action : !isException && next?.has('default') ? 'default' : undefined;
  const at = frame.prefix + node.name;
  if (edge === undefined && (failure || next)) {
    const edges = Array.from(next?.keys() ?? []).join(', ');
    const untaken = `Its action ${JSON.stringify(action)} has no edge${edges && `; the edges are ${edges}`}.`;
    if (!failure) return closeFrame(transition, context, { failure: flowFailure(untaken, at) });
    const message = failure.timedOut ? `${failure.error.message} ${untaken}` : failure.error.message;
    return closeFrame(transition, context, {
      failure: { at: failure.at, error: { ...failure.error, message } },
    });
  }

  const target = edge === undefined ? null : next!.get(edge)!;
  if (failure) {
    // An edge has handled the failure, so a retry must not resume this visit.
    Object.assign(cell, { output: undefined, resume: false });
    frame.previous = target === null ? '' : transition.values.fromText(JSON.stringify(cell.error));
  } else if (cell.state === 'succeeded') {
    frame.previous = cell.output;
  }
  Object.assign(frame, { current: target ?? undefined, action });
  if (target === null) return closeWithOutput(transition, context);
  if (++frame.steps! <= plan.maxSteps) return addEnterStep(transition, context, target);
  closeFrame(transition, context, {
    failure: flowFailure(`The route has made its maxSteps of ${plan.maxSteps} without ending.`, at),
  });
}

/** Adds the step that will enter a node. `succeeded` is the number of the node's needs that have succeeded. */
export function addEnterStep(
  transition: TransitionState,
  { id, frame }: FrameContext,
  node: string,
  succeeded = 0,
): void {
  transition.steps.push({ do: 'enter', frame: id, epoch: frame.epoch, node, succeeded });
}

/**
 * Closes a frame with the flow's output, or with a failure if that output cannot be evaluated. Without an `output` in
 * the definition, a route gives what its last node passed on, and a DAG gives the outputs of its last
 * nodes. A DAG that is run with `targets` gives the targets' outputs, even if it has an `output`.
 */
export async function closeWithOutput(transition: TransitionState, context: FrameContext): Promise<void> {
  const { frame, plan } = context;
  const targets = targetsOf(transition, context);
  try {
    let output = frame.previous ?? '';
    if (plan.output && !targets)
      output = await evaluateToValue(transition, plan.output, { context }, 'output');
    else if (plan.start === undefined) {
      const last = targets ?? lastNodesOf(plan);
      output = await joinUnlessUnread(transition, { context }, () =>
        outputsOf(transition, context, last, 'output'),
      );
    }
    closeFrame(transition, context, { output, action: frame.action });
  } catch (error) {
    closeFrame(transition, context, { failure: failureFromError(error) });
  }
}

/** Ends a frame, and hands its result to the job that waits for it. */
export function closeFrame(transition: TransitionState, { frame }: FrameContext, result: JobResult): void {
  frame.open = false;
  frame.stopping = undefined;
  transition.pendingResults.push({ do: 'end job', job: frame.job, result });
}

/** Returns the run's `targets`, if it has any. They apply only to the run's own flow, and not to sub-flows. */
export function targetsOf(
  transition: TransitionState,
  { frame }: FrameContext,
): readonly string[] | undefined {
  return frame.depth === 1 ? transition.head.targets : undefined;
}

/** Returns the targets and all the nodes that they need, or undefined if the frame runs all its nodes. */
function wantedNodes(transition: TransitionState, context: FrameContext): Set<string> | undefined {
  const targets = targetsOf(transition, context);
  return (
    targets &&
    (transition.wantedNodes ??= reachableFrom(targets, (name) => context.plan.nodes.get(name)!.needs))
  );
}

export function nodesToRun(transition: TransitionState, context: FrameContext): PlanNode[] {
  const wanted = wantedNodes(transition, context);
  return wanted ? context.plan.order.filter(({ name }) => wanted.has(name)) : context.plan.order;
}
