// Keeps the task definitions that a user gives to a queue by the name of their type.

import { MillraceError } from '../model/errors.js';
import type { TaskDefinition } from '../model/task.js';
import { getOrCreate } from '../util/collections.js';

/** Refuses two named limits that have the same name and different values, because only one of them could hold. */
function checkSharedLimits(definitions: readonly TaskDefinition[]): void {
  const values = new Map<string, string>();
  for (const limit of definitions.flatMap(({ limits = [] }) => limits)) {
    const value = JSON.stringify(limit);
    if (getOrCreate(values, limit.name, () => value) === value) continue;
    const message = `Two limits are named ${JSON.stringify(limit.name)}, with different values. Define it once and import it.`;
    throw new MillraceError('CONFLICT', message);
  }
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
    checkSharedLimits([...this.#definitions.values(), ...added.values()]);
    for (const [name, definition] of added) this.#definitions.set(name, definition);
    return Array.from(added.values());
  }
}
