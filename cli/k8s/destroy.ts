// `millrace destroy`: deletes a fleet's objects. The Deployments go first, so that Redis is still there while the
// workers finish their tasks.
import { createInterface } from 'node:readline';
import { MillraceError, sleep } from '../../src/for-cli/basics.js';
import { note } from '../output/streams.js';
import { counted } from '../output/text.js';
import type { Settings } from '../settings/settings.js';
import { Cluster } from './cluster/cluster.js';
import { inventory } from './inventory.js';
import { AUTOSCALERS, titleOf, type KubeObject } from './kinds.js';

const POLL_MS = 500;

export interface DestroyOptions {
  readonly yes: boolean;
  readonly deleteData: boolean;
  /** How long to keep Redis for the workers that are still finishing tasks. It is absent with --no-wait. */
  readonly waitMs?: number;
}

export async function destroy(
  settings: Settings,
  { yes, deleteData, waitMs }: DestroyOptions,
): Promise<void> {
  const cluster = await Cluster.open(settings);
  const [made, volumes] = await Promise.all([
    inventory(cluster),
    inventory(cluster, ['PersistentVolumeClaim']),
  ]);
  const toDelete = deleteData ? [...made, ...volumes] : made;
  if (toDelete.length === 0) note(`There is no fleet ${cluster.names.fleet} in ${cluster.place}.`);
  else {
    note(`This deletes from ${cluster.place}:`);
    for (const object of toDelete) note(`  ${titleOf(object)}`);
    if (deleteData && volumes.length > 0) note('Every task and result in its Redis goes with the volume.');
    if (!yes) await confirm(cluster.names.fleet);

    const goesFirst = ({ kind }: KubeObject): boolean => kind === 'Deployment' || AUTOSCALERS.includes(kind);
    for (const object of toDelete.filter(goesFirst)) await cluster.delete(object);
    if (waitMs !== undefined) await awaitDrain(cluster, waitMs);
    for (const object of toDelete.filter((object) => !goesFirst(object))) await cluster.delete(object);
    note(`Deleted ${counted(toDelete.length, 'object')}.`);
  }
  for (const volume of deleteData ? [] : volumes) {
    note(`${titleOf(volume)} is kept, with the tasks, for the next deploy. --delete-data deletes it.`);
  }
}

async function confirm(fleet: string): Promise<void> {
  process.stderr.write(`Type the fleet's name, ${fleet}, to go on: `);
  const lines = createInterface({ input: process.stdin });
  const answer: IteratorResult<string, unknown> = await lines[Symbol.asyncIterator]().next();
  lines.close();
  if (answer.done || !process.stdin.isTTY) note('');
  if (!answer.done && answer.value.trim() === fleet) return;
  throw new MillraceError(
    'CANCELLED',
    `Nothing was deleted.${answer.done ? ' A script can give --yes.' : ''}`,
  );
}

/** Waits up to `ms` for the worker pods to go. They need Redis to record the outcomes of their last tasks. */
async function awaitDrain(cluster: Cluster, ms: number): Promise<void> {
  const deadline = performance.now() + ms;
  const query = { labelSelector: cluster.names.selector('worker') };
  let printedCount = 0;
  while (performance.now() < deadline) {
    const { length } = await cluster.list('Pod', query, { metadataOnly: true });
    if (length === 0) return;
    if (length !== printedCount) note(`Waiting for ${counted(length, 'worker')} to drain.`);
    printedCount = length;
    await sleep(POLL_MS);
  }
}
