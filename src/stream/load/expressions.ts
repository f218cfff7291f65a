import { WaitingEvaluator } from '../../expression/evaluation/evaluator.js';
import type { DataPath, DefinitionProblem } from '../../expression/problems.js';
import {
  expressionsIn,
  fillPlainTemplate,
  fillTemplate,
  parseTemplate,
  pathOf,
  type Template,
} from '../../expression/template.js';
import { randomText } from '../../util/ids.js';
import { didYouMean } from '../../util/suggest.js';

/** The longest value that an expression may give. Items have no size limit, so one could otherwise fill the memory. */
const MAX_VALUE_LENGTH = 64 * 1024 * 1024;

/** Computes a value from an item. Only the `next` of a `reduce` is also given a `state`. */
export type ItemFunction = (item: unknown, state?: unknown) => unknown;

/**
 * Turns the values of a network's definition, which may hold `${…}` expressions, into functions of an item. A mistake
 * in an expression is added to the list of problems and is not thrown.
 */
export class ExpressionCompiler {
  readonly #problems: DefinitionProblem[];
  readonly #evaluator = new WaitingEvaluator(`network ${randomText(8)}`);

  constructor(problems: DefinitionProblem[]) {
    this.#problems = problems;
  }

  /**
   * Compiles a value with any expressions. `roots` are the names that they may start from. The returned function is
   * synchronous if every expression is a plain path such as `${item.id}`. If any needs JSONata, it returns a promise.
   */
  compile(value: unknown, path: DataPath, roots = ['item']): ItemFunction {
    const template = this.#parse(value, path, roots);
    if (isPlain(template)) return (item, state) => fillPlainTemplate(template, { item, state });
    const evaluator = this.#evaluator;
    return (item, state) =>
      fillTemplate(template, {
        load: async () => ({ item, state }),
        evaluator,
        maxLength: MAX_VALUE_LENGTH,
        sharesValues: true,
      });
  }

  /** Compiles a value that may hold only plain paths. Keys and times need this, because they cannot be awaited. */
  compilePlain(value: unknown, path: DataPath): (item: unknown) => never {
    const template = this.#parse(value, path, ['item']);
    if (!isPlain(template)) {
      this.#problems.push({
        path,
        message: 'may hold plain paths only, such as "${item.id}". Compute the rest in a map before it.',
      });
    } else if (typeof value === 'string' && template.kind === 'literal') {
      this.#problems.push({ path, message: `is the same for every item. Did you mean "\${item.${value}}"?` });
    }
    return (item) => fillPlainTemplate(template, { item }) as never;
  }

  #parse(value: unknown, at: DataPath, roots: readonly string[]): Template {
    const template = parseTemplate(value, at, this.#problems);
    for (const { references, at: chain } of expressionsIn(template)) {
      for (const { root, nested } of references) {
        // A nested name may be a field of the value that is being filtered, so it cannot be checked.
        if (nested || roots.includes(root)) continue;
        const hint = didYouMean(root, roots) || ` An expression here starts from ${roots.join(' or ')}.`;
        this.#problems.push({
          path: pathOf(chain),
          message: `refers to ${JSON.stringify(root)}, which does not exist.${hint}`,
        });
      }
    }
    return template;
  }
}

/** Returns whether every expression in the template is a plain path, which is evaluated without JSONata. */
function isPlain(template: Template): boolean {
  return expressionsIn(template).every(({ steps }) => steps);
}
