import { LIMITS } from './check-limits.js';
import type { Verdict } from './checker.js';
import { RULES, type Evidence, type Violation } from './evidence.js';
import { FAULT_KINDS, KINDS, type StruckFault } from './faults.js';
import type { RoundPlan } from './round.js';
import { ON_FAILURE } from './tenant-types.js';

export interface RoundResult {
  plan: RoundPlan;
  evidence: Evidence;
  verdict: Verdict;
  struck: StruckFault[];
  repeatedCalls: number;
  /** Crashes, stalls, and faults or calls that failed. */
  failures: string[];
}

class Counts extends Map<string, number> {
  add(name: string, count = 1) {
    this.set(name, (this.get(name) ?? 0) + count);
  }

  get total() {
    return [...this.values()].reduce((sum, count) => sum + count, 0);
  }

  override toString() {
    return Array.from(this, ([name, count]) => `${name} ${count}`).join(', ');
  }
}

/** The totals of a chaos run. */
export class Summary {
  readonly struck: StruckFault[] = [];
  readonly violations: Violation[] = [];
  readonly failures: string[] = [];
  readonly peaks = new Map<string, number>();
  /** The pushes that were merged into earlier tasks, by type. */
  readonly merged = new Counts();
  onFailureTasks = 0;
  /** Of the planned tasks, which are all but those that faults have added. */
  plannedAndAcknowledged = 0;
  readonly #acknowledged = new Counts();
  readonly #recorded = new Counts();
  readonly #signals = new Counts();
  readonly #work = new Counts();
  readonly #startedAt = performance.now();
  #rounds = 0;

  constructor(readonly seed: number) {}

  get isSound() {
    return this.violations.length + this.failures.length === 0;
  }

  add({ plan, evidence, verdict, struck, repeatedCalls, failures }: RoundResult) {
    const planned = new Set(plan.producers.flat(2).map(({ id }) => id));
    this.#rounds++;
    this.struck.push(...struck);
    this.failures.push(...failures);
    for (const violation of verdict.violations) this.violations.push(violation);
    for (const [name, peak] of verdict.peaks) this.peaks.set(name, Math.max(this.peaks.get(name) ?? 0, peak));
    const merged = evidence.mergeable.filter(({ id, taskId }) => id !== taskId);
    for (const { type } of merged) this.merged.add(type);
    this.plannedAndAcknowledged += merged.filter(({ id }) => planned.has(id)).length;
    this.onFailureTasks += evidence.records.filter(({ type }) => type === ON_FAILURE.type).length;
    for (const { id, type, signals = [] } of evidence.acknowledged) {
      this.#acknowledged.add(type);
      if (planned.has(id)) this.plannedAndAcknowledged++;
      for (const { fate } of signals) this.#signals.add(fate);
    }
    this.#work.add('handler runs', evidence.journal.filter(({ event }) => event === 'start').length);
    this.#work.add('calls of steps', evidence.journal.filter(({ event }) => event === 'step called').length);
    for (const { state, parent, attempts, redeliveries } of evidence.records) {
      this.#recorded.add(state);
      this.#work.add('tasks of nodes and children', parent ? 1 : 0);
      this.#work.add('attempts', attempts);
      this.#work.add('redeliveries', redeliveries);
    }
    this.#work.add('calls repeated', repeatedCalls);
  }

  progress() {
    const done = `${this.plannedAndAcknowledged} tasks and ${this.struck.length} faults`;
    const megabytes = Math.round(process.memoryUsage.rss() / 2 ** 20);
    return `Round ${this.#rounds} is sound: ${done} after ${this.#seconds} s, with ${megabytes} MiB in this process`;
  }

  toString() {
    const faults = FAULT_KINDS.flatMap((kind) => {
      const effects = this.struck.flatMap((fault) => (fault.kind === kind ? fault.effect : []));
      const total = effects.reduce((sum, effect) => sum + effect, 0);
      return effects.length > 0 ? `    ${kind} ${effects.length}: ${KINDS[kind].effect} ${total}` : [];
    });
    const broken = new Counts(RULES.map((rule) => [rule, 0]));
    for (const { rule } of this.violations) broken.add(rule);
    const added = this.#acknowledged.total + this.merged.total - this.plannedAndAcknowledged;
    return [
      `Chaos run with seed ${this.seed}: rounds ${this.#rounds}, ${this.#seconds} s`,
      `  acknowledged ${this.#acknowledged.total}, ${added} of them added by faults: ${this.#acknowledged}`,
      `  merged into those ${this.merged.total}: ${this.merged}`,
      `  recorded ${this.#recorded.total}: ${this.#recorded}`,
      `  ${this.#work}, onFailure tasks ${this.onFailureTasks}`,
      `  signals ${this.#signals.total}: ${this.#signals}`,
      ...LIMITS.map(({ name, max, per }) =>
        per
          ? `  ${name}: most claimed in any ${per} ms ${this.peaks.get(name)}, which may span two windows of ${max} each`
          : `  ${name}: most at once ${this.peaks.get(name)}, with a limit of ${max}`,
      ),
      `  faults ${this.struck.length}`,
      ...faults,
      `  crashes and stalls ${this.failures.length}`,
      `  violations ${broken.total}: ${broken}`,
    ].join('\n');
  }

  get #seconds() {
    return Math.round((performance.now() - this.#startedAt) / 1000);
  }
}
