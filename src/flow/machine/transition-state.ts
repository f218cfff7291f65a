// The working state of one transition, which nearly every function of the machine takes as its first argument.
// `state.ts` explains the words used here. In short, a *cell* is a small JSON value in the run's own table.
import { SharedEvaluator, type Evaluator } from '../../expression/evaluation/evaluator.js';
import type { RetryPolicy } from '../../model/retry.js';
import type { RunHead } from '../../store/store.js';
import type { JobSpec, Plan, PlanNode } from '../parse/plan.js';
import { RunCells, RunValues, type RunValuesOptions } from './cells.js';
import {
  jobAddressOf,
  cellKeys,
  type PendingJobResult,
  type RunEffect,
  type Frame,
  type NodeCell,
  type MachineStep,
} from './state.js';

/** All that the machine knows of a run when a transition begins. The machine does not change the view. */
export interface RunView extends RunValuesOptions {
  readonly id: string;
  /** The tick of the schedule that has pushed the run. */
  readonly scheduledAt?: number;
  /** Whether the run's record is already final. Whatever such a run still has under way is stopped at once. */
  readonly hasEnded: boolean;
  /** The name of the run's own flow. */
  readonly flow: string;
  readonly head: RunHead;
  /** The start of the id of every task that the run pushes. A serial number follows it. */
  readonly taskPrefix: string;
  /** The retry policy of the run as a whole, which the root job follows. */
  readonly retry?: RetryPolicy;
  /** The timeout of the run as a whole, which the root job follows. */
  readonly timeoutMs?: number;
  readonly now: number;
  /** A random number from 0 to 1, for the jitter of retry delays. */
  readonly random: number;
  /** Returns the plan of a named flow, in the version that was fixed when the run was pushed. */
  plan(flow: string): Plan;
}

/**
 * How much work one transition may start or stop. The steps beyond the budget are postponed, so that the size of a commit
 * does not grow with the size of the run.
 */
export interface TransitionBudget {
  /** The allowed work. One unit is a job, a frame, four steps, or `CHARACTERS_PER_UNIT` characters to store. */
  readonly units: number;
  /** Returns whether there is time for more. It is not called before the first step, so even a slow run advances. */
  hasTime(): boolean;
  /** Set if the transition must evaluate no expression. It then starts nothing, and only carries on a cancel. */
  readonly onlyCancels?: boolean;
}

export const FULL_BUDGET: TransitionBudget = { units: 1000, hasTime: () => true };
const CHARACTERS_PER_UNIT = 4096;

/** A frame's cell, together with the frame's id and the plan of its flow. */
export interface FrameContext {
  readonly id: number;
  readonly frame: Frame;
  readonly plan: Plan;
}

/** What one transition has read and decided so far. `flow/run/reader.ts` also creates one, only to read a run. */
export class TransitionState {
  readonly run: RunView;
  /** A copy of the run's head, which the transition changes. */
  readonly head: { -readonly [Key in keyof RunHead]: RunHead[Key] };
  readonly cells: RunCells;
  readonly values: RunValues;
  readonly evaluator: Evaluator;
  readonly effects: RunEffect[] = [];
  /** The steps that this transition has added. They are taken after the steps that were postponed earlier. */
  readonly steps: MachineStep[] = [];
  /** The results that still have to be passed up. The list is emptied after each event and after each step. */
  readonly pendingResults: PendingJobResult[] = [];
  /** For a run that was pushed with `targets`, a cache of those nodes and all the nodes that they need. */
  wantedNodes: Set<string> | undefined;
  /** The frames that are being stopped, and may now be able to enter an `always` node or to close. */
  readonly framesToCleanUp = new Set<number>();
  stepsTaken = 0;
  /** The units of the budget that stopping has used. */
  stopUnits = 0;
  /** The total length of the inputs of the tasks to push, in characters. */
  pushedLength = 0;
  readonly budget: TransitionBudget;

  constructor(run: RunView, budget = FULL_BUDGET, evaluator: Evaluator = new SharedEvaluator()) {
    this.evaluator = evaluator;
    this.budget = budget;
    this.run = run;
    this.head = { ...run.head };
    this.cells = new RunCells(run.read);
    this.values = new RunValues(run);
  }

  /** The units of the budget that are used. Each job and each frame takes a serial number, which counts it. */
  get spent(): number {
    const length = this.pushedLength + this.values.createdLength;
    return (
      this.head.serial -
      this.run.head.serial +
      this.stopUnits +
      this.stepsTaken / 4 +
      length / CHARACTERS_PER_UNIT
    );
  }

  /** Returns whether another step or item may start. None may if the run is paused or the budget is spent. */
  mayStartMore(): boolean {
    // While work remains to be stopped, a step could belong to a frame that the stopping has yet to reach.
    if (this.head.paused || this.head.stopping || this.budget.onlyCancels) return false;
    return this.spent < this.budget.units && (this.stepsTaken === 0 || this.budget.hasTime());
  }

  /** Returns whether another job may be stopped. The first always may, so that every transition gets further. */
  mayStopMore(): boolean {
    return this.stopUnits === 0 || this.spent < this.budget.units || this.run.hasEnded;
  }

  /** Returns a number that the run has not used before, as a frame's id, a job's ticket or a list's serial. */
  nextSerial(): number {
    return ++this.head.serial;
  }

  /** Reads a frame, which must exist, and finds its plan. */
  async frameContext(id: number): Promise<FrameContext> {
    const frame = (await this.cells.get<Frame>(cellKeys.frame(id)))!;
    return { id, frame, plan: planOf(this.run.plan(frame.flow), frame.within) };
  }

  /** Marks a frame's cell to be written. Without this call, changes to the frame are not stored. */
  saveFrame({ id, frame }: FrameContext): void {
    this.cells.set(cellKeys.frame(id), frame);
  }

  /** Reads a node's cell. A node that the frame has not reached may have none. */
  getNode({ id }: FrameContext, name: string): Promise<NodeCell | undefined> {
    return this.cells.get<NodeCell>(cellKeys.node(id, name));
  }

  setNode({ id }: FrameContext, { name }: PlanNode, cell: NodeCell): NodeCell {
    return this.cells.set(cellKeys.node(id, name), cell);
  }

  /** Reads the cells of several nodes in one round trip. */
  loadNodes({ id }: FrameContext, names: Iterable<string>): Promise<void> {
    return this.cells.load([...names].map((name) => cellKeys.node(id, name)));
  }

  /** Returns what a job must do: its node's definition, or for the root job the run's own flow and options. */
  async specOf(job: string): Promise<JobSpec> {
    const address = jobAddressOf(job);
    if (address) return (await this.frameContext(address.frame)).plan.nodes.get(address.node)!;
    const { flow, retry, timeoutMs } = this.run;
    return { work: { kind: 'flow', name: flow }, retry, timeoutMs, fallback: [] };
  }
}

/** Returns the plan of the inline flow that the nodes `within` lead to, or `published` if there are none. */
export function planOf(published: Plan, within: readonly string[]): Plan {
  return within.reduce((plan, name) => (plan.nodes.get(name)!.work as { plan: Plan }).plan, published);
}
