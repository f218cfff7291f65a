import assert from 'node:assert/strict';
import type { DefinitionProblem } from '#internal/expression/problems.js';
import { cellKeys, type RunEffect, type RunEvent } from '#internal/flow/machine/state.js';
import { planOf } from '#internal/flow/machine/transition-state.js';
import { computeTransition } from '#internal/flow/machine/transition.js';
import { compile } from '#internal/flow/parse/compile.js';
import type { Plan } from '#internal/flow/parse/plan.js';
import { decodeJson } from '#internal/model/json.js';
import type { RunHead } from '#internal/store/store.js';
import { Random } from '../chaos/random.js';
import type { FlowResult } from './interpreter.js';
import { HARMLESS_TIMEOUT, MAY_REPEAT, performTask, SIGNAL, taskError, type Flows } from './random-flows.js';

type EffectOf<Kind> = Extract<RunEffect, { kind: Kind }>;

export const RUN_INPUT = 'in';
const MAX_TRANSITIONS = 20_000;

/**
 * Drives one run on the flow machine, in place of the queue and the store. At random it repeats, reorders and batches
 * the run's events, pauses the run, and shrinks the budget. It throws if the machine breaks an invariant.
 */
export class Simulation {
  /** Once a test sets this field, no task fails. */
  fixed = false;
  /** The effect that ended the run, once it has ended. */
  endEffect: EffectOf<'end'> | undefined;
  /** Whether the run has ended as cancelled. */
  isCancelled = false;
  transitions = 0;
  /** The type and input of each task that was pushed while an equal task was under way or had succeeded, without cause. */
  readonly repeatedWork: string[] = [];
  readonly #random: Random;
  readonly #plans = new Map<string, Plan>();
  readonly #cells = new Map<string, string>();
  readonly #tasks = new Map<string, EffectOf<'push'>>();
  readonly #timers = new Map<string, EffectOf<'timer'>>();
  readonly #pushes = new Map<string, EffectOf<'push'>>();
  readonly #work = new Set<string>();
  /** Events that were delivered before, or whose task or timer was cancelled. They may be sent again at any time. */
  readonly #stale: RunEvent[] = [];
  #continues = false;
  #head: RunHead = {
    version: 1,
    flows: {},
    serial: 0,
    visits: 0,
    tasks: 0,
    signals: 0,
    agendaFrom: 0,
    agendaTo: 0,
  };

  constructor(flows: Flows, seed: number) {
    this.#random = new Random(seed, 'events');
    const problems: DefinitionProblem[] = [];
    for (const [name, flow] of Object.entries(flows))
      this.#plans.set(name, compile({ name, ...flow }, problems));
    assert.deepEqual(problems, []);
  }

  /** The run's result, in the form that the interpreter returns. */
  get result(): FlowResult {
    const { error, outputJson, action } = this.endEffect!;
    if (!error) return { output: decodeJson(outputJson), action };
    return { at: /^Node (\S+): /.exec(error.message)?.[1] ?? error.message };
  }

  /** Starts the run, or retries it if it has failed or was cancelled. */
  start(retryFrom?: string) {
    this.endEffect = undefined;
    this.isCancelled = false;
    this.#head = { ...this.#head, paused: undefined, retryFrom };
    return this.#apply([{ kind: 'start', inputJson: JSON.stringify(RUN_INPUT) }]);
  }

  async cancel() {
    await this.#apply([{ kind: 'cancel' }]);
    await this.proceed();
    assert(this.isCancelled, 'The run has not kept its outcome.');
  }

  /** Sends random events until the run ends, or until it has made this many transitions. */
  async proceed(transitions = Infinity) {
    for (let count = 0; count < transitions && !this.endEffect && !this.isCancelled; count++) {
      assert(this.transitions < MAX_TRANSITIONS, 'The run does not end.');
      const events: RunEvent[] = [];
      for (let size = this.#random.pick([1, 1, 2, 5]); size > 0; size--) {
        const choices = this.#possibleEvents();
        assert(choices.length + events.length > 0, 'The run waits for nothing.');
        if (choices.length > 0) events.push(this.#random.pick(choices)());
        if (this.#stale.length > 0 && this.#oneIn(3)) events.push(this.#random.pick(this.#stale));
      }
      if (this.#oneIn(8)) events.push({ kind: 'pause' });
      if (this.#oneIn(20)) events.push(signal());
      if (this.#head.cancelling && this.#oneIn(8)) events.push({ kind: 'cancel' });
      await this.#apply(this.#random.shuffled(events));
    }
    if (this.endEffect || this.isCancelled) this.#checkAtRest();
  }

  #oneIn(count: number) {
    return this.#random.between(1, count) === 1;
  }

  #cell(key: string) {
    return decodeJson(this.#cells.get(key)) as any;
  }

  #possibleEvents(): (() => RunEvent)[] {
    const choices = Array.from(this.#tasks.values(), (push) => () => this.#endTask(push));
    for (const timer of this.#timers.values()) {
      const isLastTry =
        timer.at === HARMLESS_TIMEOUT.ms && this.#cell(timer.job).tries === HARMLESS_TIMEOUT.tries;
      if (!isLastTry) choices.push(() => this.#endTimer(timer));
    }
    if (this.#cell(cellKeys.mailbox(SIGNAL.name))?.jobs.length > 0) choices.push(signal);
    if (this.#head.paused) choices.push(() => ({ kind: 'resume' }));
    if (this.#continues) {
      choices.push(() => {
        this.#continues = false;
        return { kind: 'continue' };
      });
    }
    return choices;
  }

  #endTask(push: EffectOf<'push'>, cancelled = false): RunEvent {
    const { job, task, type, inputJson, retry } = push;
    const taskResult = performTask(type, decodeJson(inputJson), retry?.attempts ?? 1, this.fixed);
    this.#tasks.delete(task);
    if (cancelled || 'code' in taskResult) this.#work.delete(workOf(push));
    const result =
      'code' in taskResult
        ? { attempts: 1, error: taskError(taskResult.code) }
        : { attempts: 1, outputJson: JSON.stringify(taskResult.output), action: taskResult.action };
    this.#stale.push({ kind: 'task', job, task, result });
    return this.#stale.at(-1)!;
  }

  #endTimer({ job, ticket }: EffectOf<'timer'>): RunEvent {
    this.#timers.delete(job);
    this.#stale.push({ kind: 'timer', job, ticket });
    return this.#stale.at(-1)!;
  }

  async #apply(events: RunEvent[]) {
    const view = {
      id: 'run',
      hasEnded: false,
      flow: 'main',
      head: Object.freeze(this.#head),
      taskPrefix: 'task-',
      now: 0,
      random: 0.5,
      nonce: `${this.transitions++}-`,
      maxValueBytes: Infinity,
      cache: new Map(),
      plan: (name: string) => this.#plans.get(name)!,
      read: async (wanted: readonly string[]) => wanted.map((key) => this.#cells.get(key)),
    };
    const budget = { units: this.#random.pick([1000, 1000, 3, 1, 0]), hasTime: () => !this.#oneIn(10) };
    const { head, changes, effects } = await computeTransition(view, events, budget);
    this.#head = head;
    for (const [key, text] of changes) {
      if (text === undefined) this.#cells.delete(key);
      else this.#cells.set(key, text);
    }
    for (const effect of effects) this.#perform(effect);
    assert.equal(head.tasks, this.#tasks.size, 'The run has miscounted its tasks.');
  }

  #perform(effect: RunEffect) {
    switch (effect.kind) {
      case 'push':
        assert(!this.#pushes.has(effect.task), `${effect.task} is pushed twice.`);
        assert(!this.#head.paused, 'A paused run pushes a task.');
        if (this.#work.has(workOf(effect)) && !effect.inputJson.includes(MAY_REPEAT))
          this.repeatedWork.push(workOf(effect));
        this.#pushes.set(effect.task, effect);
        this.#work.add(workOf(effect));
        this.#tasks.set(effect.task, effect);
        return;
      case 'cancel': {
        const push = this.#tasks.get(effect.task);
        if (push) {
          this.#endTask(push, true);
        } else {
          // The task ended in the same batch, just after its sub-flow timed out, so the run ignored its result.
          this.#work.delete(workOf(this.#pushes.get(effect.task)!));
        }
        return;
      }
      case 'timer':
        if (this.#timers.has(effect.job)) this.#endTimer(this.#timers.get(effect.job)!);
        if (effect.at !== undefined) this.#timers.set(effect.job, effect);
        return;
      case 'continue':
        this.#continues = true;
        return;
      case 'cancelled':
      case 'end':
        assert(!this.endEffect && !this.isCancelled, 'The run ends twice.');
        if (effect.kind === 'end') this.endEffect = effect;
        else this.isCancelled = true;
    }
  }

  /** Asserts that a run which has ended or was cancelled has left nothing behind, and has run every `always` node. */
  #checkAtRest() {
    const waiters = this.#cell(cellKeys.mailbox(SIGNAL.name))?.jobs ?? [];
    assert.deepEqual(
      [...this.#tasks.keys(), ...this.#timers.keys(), ...waiters],
      [],
      'Something is left behind.',
    );
    for (const key of Array.from(this.#cells.keys()).filter((each) => each.startsWith('f'))) {
      const { open, flow, within } = this.#cell(key);
      assert(!open, `The frame ${key} is still open.`);
      for (const { name, rule } of planOf(this.#plans.get(flow)!, within).nodes.values()) {
        const state = this.#cell(cellKeys.node(Number(key.slice(1)), name))?.state;
        assert(state !== 'running', `${name} of ${key} is still running.`);
        if (rule === 'always')
          assert(['succeeded', 'failed', 'skipped'].includes(state), `${name} of ${key} is ${state}.`);
      }
    }
  }
}

const workOf = ({ type, inputJson }: EffectOf<'push'>) => `${type} ${inputJson}`;
const signal = (): RunEvent => ({
  kind: 'signal',
  name: SIGNAL.name,
  valueJson: JSON.stringify(SIGNAL.value),
});
