// Keeps the task definitions that a user gives to a queue by the name of their type.

import { MillraceError } from '../model/errors.js';
import { findConflictingLimit } from '../model/task-limits.js';
import type { TaskDefinition } from '../model/task.js';

/** The task types whose handlers this process has. */
export class HandlerRegistry {
  readonly #definitions = new Map<string, TaskDefinition>();

  get(type: string): TaskDefinition | undefined {
    return this.#definitions.get(type);
  }

  /**
   * Adds the definitions and returns those that are new. If two different tasks or limits share a name, it
   * throws and adds none.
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
    const limit = findConflictingLimit([...this.#definitions.values(), ...added.values()]);
    if (limit) {
      const message = `Two limits are named ${JSON.stringify(limit.name)}, with different values. Define it once and import it.`;
      throw new MillraceError('CONFLICT', message);
    }
    for (const [name, definition] of added) this.#definitions.set(name, definition);
    return Array.from(added.values());
  }
}
