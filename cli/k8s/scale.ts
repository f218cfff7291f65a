// `millrace scale`: sets the number of worker or gateway pods.
import { checkInteger, MillraceError } from '../../src/for-cli/basics.js';
import { numeric } from '../input/flag-values.js';
import { note } from '../output/streams.js';
import type { Settings } from '../settings/settings.js';
import { Cluster } from './cluster/cluster.js';
import { MAX_REPLICAS } from './fleet-spec.js';
import { awaitRollout } from './health/rollout.js';
import { inventory } from './inventory.js';
import { AUTOSCALERS, titleOf } from './kinds.js';

export async function scale(
  settings: Settings,
  role: 'worker' | 'gateway',
  count: string,
  waitMs: number | undefined,
): Promise<void> {
  const replicas = checkInteger(numeric(count), 'The count', role === 'worker' ? 0 : 1, MAX_REPLICAS);
  const cluster = await Cluster.open(settings);
  const name = cluster.names.of(role);
  const objects = await inventory(cluster, ['Deployment', ...AUTOSCALERS]);
  const [autoscaler] = objects.filter(({ kind }) => kind !== 'Deployment');
  if (!objects.some((object) => titleOf(object) === `Deployment ${name}`)) throw cluster.noFleet();
  if (autoscaler && role === 'worker') {
    const advice = 'Deploy with other --min-workers and --max-workers, or with --autoscale off.';
    throw new MillraceError('CONFLICT', `${titleOf(autoscaler)} sets the number of workers. ${advice}`);
  }
  await cluster.scale(name, replicas);
  note(`Deployment ${name} scaled to ${replicas}`);
  if (waitMs !== undefined) await awaitRollout(cluster, [role], waitMs);
}
