// Collects the task definitions that a user gives to a queue, and keeps them by the name of their type.

import { show } from '../model/checks.js';
import { invalid, MillraceError } from '../model/errors.js';
import { isTask, type TaskDefinition } from '../model/task.js';

/**
 * Returns the task definitions in an array, or among a module's exports. Every item of an array must be a task,
 * whereas a module's other exports are skipped. `path` names the argument in errors.
 */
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
export class HandlerRegistry {
  readonly #definitions = new Map<string, TaskDefinition>();

  get(type: string): TaskDefinition | undefined {
    return this.#definitions.get(type);
  }

  /**
   * Adds the definitions and returns those that are new. If two different ones share a name, it throws and adds none.
   */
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
