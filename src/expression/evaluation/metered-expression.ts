// Evaluates JSONata on the event loop, and gives up as soon as that becomes too costly. `expression.ts` then sends
// the expression to the sandbox. JSONata calls a hook before and after each step of an evaluation. The hooks here
// charge the step's data to a meter, at the rates that `expression-cost.ts` has worked out.
import type jsonata from 'jsonata';
import { costOf, type ExpressionCost, type CostGrowth, type JsonataSyntax } from './expression-cost.js';
import { jsonLength } from './json-length.js';
import { compileJsonata } from './jsonata.js';
import { withinTime } from './time-limit.js';

/** The most that one evaluation may cost, which takes roughly 10 ms. Costs are in characters of data handled. */
const MAX_COST = 200_000;
/** Converts the time that a regular expression has taken into a cost. */
const COST_PER_MS = 20_000;
/** The fixed cost of each charge to the meter, whatever the size of the data. */
const STEP_COST = 10;
/** Work that grows with the square of a length costs that square divided by this number. */
const SQUARE_DIVISOR = 64;
/** The time after which one match of a regular expression is interrupted. */
const MATCH_TIME_MS = 10;
/** The limit on lists that is given to JSONata. It builds some lists within one step, where the meter cannot act. */
const MAX_LIST_LENGTH = 10_000;
/**
 * The codes of JSONata's errors for a list that is too long and for calls that are too deep. The expression may still
 * succeed in the sandbox, so these errors count as "too costly". The sandbox allows longer lists. Also, JSONata
 * counts the unfinished items of a list as nested calls, and the hooks keep all items unfinished at once.
 */
const LIMIT_ERROR_CODES = ['D2014', 'D2015', 'D1011'];

/** The variable through which the hooks find the meter. The space keeps an expression from naming it. */
const METER = 'the meter';
/** The names under which JSONata looks for its hooks. */
const ON_ENTRY = Symbol.for('jsonata.__evaluate_entry') as unknown as string;
const ON_EXIT = Symbol.for('jsonata.__evaluate_exit') as unknown as string;

/** The part of JSONata's environment that the hooks use. `base` belongs to one whole evaluation. */
interface JsonataEnvironment {
  readonly base: { RegexEngine: unknown; lookup(name: string): unknown };
}

/** Counts what one evaluation has cost, and throws once the cost is over `MAX_COST`. */
class CostMeter {
  left = MAX_COST;

  spend(cost: number): void {
    this.left -= cost;
    if (this.left < 0) throw new Error('The expression is too costly for the event loop.');
  }

  /** Charges for the work that a step does with a value. */
  spendOn(value: unknown, growth: CostGrowth): void {
    if (growth === 'step' || growth === 'bound') {
      let items = 0;
      if (Array.isArray(value)) items = value.length;
      else if (growth === 'bound' && typeof value === 'number') items = Math.abs(value) || 0;
      return this.spend(STEP_COST + Math.min(items, MAX_LIST_LENGTH));
    }
    const length = needsMeasuring(value, growth) ? jsonLength(value, this.left) : 0;
    this.spend(STEP_COST + length + (growth === 'square' ? length ** 2 / SQUARE_DIVISOR : 0));
  }
}

/** Returns whether the work on a value depends on the value's length, so that the value must be measured. */
function needsMeasuring(value: unknown, growth: CostGrowth): boolean {
  if (growth === 'none') return false;
  // When the hook sees a path's only value, JSONata still has it wrapped in a list, which needs no search.
  if (growth === 'lists') return Array.isArray(value) && (value.length > 1 || Array.isArray(value[0]));
  if (growth === 'unlessObject') return typeof value === 'string' || Array.isArray(value);
  // JSONata returns a tail call as a function (a thunk). The call's arguments are charged when it is made.
  const { thunk, apply } = (value ?? {}) as { thunk?: unknown; apply?: unknown };
  return !(thunk === true && typeof apply === 'function');
}

/**
 * Returns a class for JSONata to make its regular expressions from, whose matches are timed and charged to the meter.
 * Counting steps would not do, because a match that backtracks is a single step.
 */
function timedRegExp(meter: CostMeter): RegExpConstructor {
  return class extends RegExp {
    override exec(text: string): RegExpExecArray | null {
      const startedAt = performance.now();
      const found = withinTime(MATCH_TIME_MS, () => super.exec(text));
      meter.spend(found ? (performance.now() - startedAt) * COST_PER_MS : Infinity);
      return found!.value;
    }
  } as unknown as RegExpConstructor;
}

function countObjects(syntax: unknown): number {
  if (typeof syntax !== 'object' || syntax === null) return 0;
  return Object.values(syntax).reduce((count: number, child) => count + countObjects(child), 1);
}

/**
 * A JSONata expression that is evaluated on the event loop for as long as it is cheap. Each value is measured before
 * an operator or a function gets it, so no single call can take much time or memory.
 */
export class MeteredExpression {
  /** The number of objects in the syntax tree. `??` and `?:` copy their left side, so each can double that number. */
  readonly size: number;
  readonly #compiled: jsonata.Expression;
  /**
   * Whether the cost of every step can be counted. It is worked out at the first evaluation, because the checks of a
   * definition only parse the expression.
   */
  #isBounded: boolean | undefined;

  /** Parses the source, or throws an `Error` that says why it does not parse. */
  constructor(source: string) {
    this.#compiled = compileJsonata(source, { sequence: MAX_LIST_LENGTH });
    this.size = countObjects(this.syntax);
  }

  get syntax(): JsonataSyntax {
    return this.#compiled.ast() as JsonataSyntax;
  }

  /** Returns the value, or undefined if the evaluation is too costly. It rejects with JSONata's other errors. */
  async evaluate(data: unknown): Promise<{ value: unknown } | undefined> {
    if (!(this.#isBounded ??= this.#installHooks(costOf(this.syntax)))) return undefined;
    const meter = new CostMeter();
    try {
      return { value: await this.#compiled.evaluate(data, { [METER]: meter }) };
    } catch (error) {
      if (meter.left < 0 || LIMIT_ERROR_CODES.includes((error as { code: string }).code)) return undefined;
      throw error;
    } finally {
      // JSONata goes on with the other items of a list after one has failed. An empty meter stops them.
      meter.left = -1;
    }
  }

  /** Installs the hooks that charge the meter. It returns false if the expression's cost cannot be counted. */
  #installHooks(cost: ExpressionCost | undefined): boolean {
    if (!cost) return false;
    this.#compiled.assign(ON_ENTRY, (step: JsonataSyntax, context: unknown, { base }: JsonataEnvironment) => {
      const meter = base.lookup(METER) as CostMeter;
      if (step.type === 'regex') base.RegexEngine = timedRegExp(meter);
      meter.spendOn(context, cost.contexts.get(step) ?? 'none');
    });
    this.#compiled.assign(
      ON_EXIT,
      (step: JsonataSyntax, _: unknown, { base }: JsonataEnvironment, result: unknown) =>
        (base.lookup(METER) as CostMeter).spendOn(result, cost.results.get(step) ?? 'linear'),
    );
    return true;
  }
}
