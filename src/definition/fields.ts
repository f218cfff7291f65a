// Reads the objects of a definition key by key, for the parsers of both flows and stream networks. A mistake is added
// to a list of problems and is not thrown, so that the user sees all mistakes at once.
import type { Expression } from '../expression/expression.js';
import { isObject, type DataPath, type DefinitionProblem } from '../expression/problems.js';
import { parseTemplate, type Template } from '../expression/template.js';
import { show } from '../model/checks.js';
import { invalid, isMillraceError } from '../model/errors.js';
import { didYouMean } from '../util/suggest.js';

/** What the name of a node may look like. */
export const NODE_NAME = /^[\p{L}\p{N}_-]{1,64}$/u;

/** Reads the keys of one object of a definition. A wrong value is noted as a problem, and is read as absent. */
export class DefinitionFields {
  readonly path: DataPath;
  readonly #data: Record<string, unknown>;
  readonly #problems: DefinitionProblem[];
  readonly #isObject: boolean;
  readonly #unparsed: Expression[] | undefined;

  /**
   * Notes a problem if `data` is not an object, and for each of its keys that is not in `known`. `path` leads to the
   * object in the definition. `unparsed` is passed on to `parseTemplate`, which explains it.
   */
  constructor(
    data: unknown,
    known: readonly string[],
    path: DataPath,
    problems: DefinitionProblem[],
    unparsed?: Expression[],
  ) {
    this.#unparsed = unparsed;
    this.path = path;
    this.#problems = problems;
    this.#data = isObject(data) ? data : {};
    this.#isObject = isObject(data);
    if (!this.#isObject) {
      const subject = path.length === 0 ? 'A definition ' : '';
      problems.push({ path, message: `${subject}must be an object of keys, not ${show(data)}.` });
    }
    for (const key of Object.keys(this.#data)) {
      if (!known.includes(key)) this.refuse(key, `is not a key here.${didYouMean(key, known)}`);
    }
  }

  has(key: string): boolean {
    return Object.hasOwn(this.#data, key);
  }

  /** Notes a problem with a key itself, as opposed to its value. */
  refuse(key: string, message: string): void {
    this.#problems.push({ path: [...this.path, key], message, atKey: true });
  }

  /** Notes a problem if the key is missing. */
  require(key: string): void {
    if (this.#isObject && !this.has(key))
      this.#problems.push({ path: [...this.path, key], message: 'is missing.' });
  }

  /**
   * Returns a key's value as `check` returns it, or undefined if the key is absent or `check` refuses the value. Like
   * the functions of `model/checks.ts`, `check` must throw a `MillraceError` whose message starts with the error's
   * path. That start is cut off, because a problem keeps its path apart from its message.
   */
  read<T>(key: string, check: (value: unknown, path: string) => T): T | undefined {
    if (!this.has(key)) return undefined;
    try {
      return check(this.#data[key], '');
    } catch (error) {
      if (!isMillraceError(error)) throw error;
      const inner = error.path ?? '';
      const path = [...this.path, key, ...inner.split('.').slice(1)];
      const message = error.message.slice(inner.length + 1);
      this.#problems.push({ path, message, atKey: message.startsWith('is not an option') });
      return undefined;
    }
  }

  /**
   * Reads a key whose value may hold `${…}` expressions. `check` is applied unless the value is a string with an
   * expression in it, whose value is not known until it is evaluated.
   */
  template(key: string, check?: (value: unknown, path: string) => unknown): Template | undefined {
    return this.read(key, (value, path) => {
      const before = this.#problems.length;
      const template = parseTemplate(value, [...this.path, key], this.#problems, this.#unparsed);
      const dynamic = template.kind === 'expression' || template.kind === 'text';
      if (!dynamic && before === this.#problems.length) check?.(value, path);
      return template;
    });
  }
}

/** Creates a check for `read` that accepts the values for which `fits` is true. `wanted` describes them to the user. */
export function expecting(wanted: string, fits: (value: unknown) => boolean) {
  return (value: unknown, path: string): unknown => {
    if (fits(value)) return value;
    throw invalid(path, `must be ${wanted}, not ${show(value)}.`);
  };
}

export const anObject = expecting('an object of keys', isObject) as (
  value: unknown,
  path: string,
) => Record<string, unknown>;
