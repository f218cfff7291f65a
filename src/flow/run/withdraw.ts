// Takes task types and flows off the namespace's lists, when `millrace dev` finds that the code no longer has them.
import { isFlow } from '../../model/flow-data.js';
import type { TaskDefinition } from '../../model/task.js';
import type { Engine } from '../../queue/engine.js';
import { FleetChange } from '../../queue/fleet-limits.js';
import { TABLES } from '../../store/tables.js';
import { listingAddress } from './catalog.js';

/** Removes the listings and keeps the records. A run that is under way goes on, because it has its own definition. */
export async function withdrawTypes(engine: Engine, definitions: readonly TaskDefinition[]): Promise<void> {
  if (definitions.length === 0) return;
  await engine.transactions.run(async (tx) => {
    const fleet = await FleetChange.begin(tx, engine.options.store);
    for (const definition of definitions) {
      const { name } = definition;
      tx.setEntry(isFlow(definition) ? listingAddress(name) : { table: TABLES.types, key: name }, undefined);
      fleet.forget(name);
    }
    await fleet.finish();
  });
}
