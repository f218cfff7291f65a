import { show } from '../core/checks.js';
import { invalid, MillraceError } from '../core/errors.js';
import { isTask, type TaskDefinition } from '../core/task.js';

/** The definitions in an array of tasks, or among a module's exports. */
export function definitionsIn(source: unknown, path: string): TaskDefinition[] {
  if (typeof source !== 'object' || source === null || isTask(source)) {
    throw invalid(path, `must be an array of tasks or a module that exports some, not ${show(source)}.`);
  }
  if (!Array.isArray(source)) return Object.values(source).filter(isTask);
  return source.map((task: unknown, index) => {
    if (isTask(task)) return task;
    throw invalid(`${path}[${index}]`, `must be made by task(), not ${show(task)}.`);
  });
}

/** The task types whose handlers this process has. */
export class Registry {
  readonly #definitions = new Map<string, TaskDefinition>();

  get(type: string): TaskDefinition | undefined {
    return this.#definitions.get(type);
  }

  /** Adds all of them or none, and returns those that are new. */
  add(definitions: readonly TaskDefinition[]): TaskDefinition[] {
    const added = new Map<string, TaskDefinition>();
    for (const definition of definitions) {
      const { name } = definition;
      const known = this.#definitions.get(name) ?? added.get(name);
      if (!known) added.set(name, definition);
      else if (known !== definition) {
        throw new MillraceError(
          'CONFLICT',
          `Two tasks are named ${JSON.stringify(name)}. Rename one of them.`,
        );
      }
    }
    for (const [name, definition] of added) this.#definitions.set(name, definition);
    return Array.from(added.values());
  }
}
