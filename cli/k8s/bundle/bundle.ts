import { usageError } from '../../failure.js';
import { note } from '../../output/streams.js';
import type { FleetSpec } from '../fleet-spec.js';
import { mayGiveResults } from './results-setup.js';
import { archiveOf, type BundleArchive, type BundleFiles } from './archive.js';

/**
 * The code that pods run when they have no image of their own. It reaches them in ConfigMaps. The runtime, which is
 * Millrace itself, is apart from the user's handlers, so that changing a handler neither uploads the runtime again
 * nor restarts the gateways.
 */
export interface FleetBundle {
  readonly startScript: string;
  readonly runtime: BundleArchive;
  /** The user's modules and flows. It is absent if the workers have an image of their own. */
  readonly handlers?: BundleArchive;
  /** The modules that give the gateways their results store. It is absent if they need none, or have an image. */
  readonly gatewayModules?: BundleArchive;
}

/** Builds the fleet's bundle. Returns undefined if both the workers and the gateways have an image of their own. */
export async function bundleFor(fleet: FleetSpec): Promise<FleetBundle | undefined> {
  const { image, gatewayImage, modules, gatewayModules } = fleet;
  if (image && gatewayImage) return undefined;
  const { bundleHandlers } = await import('./handlers.js');
  const { bundleRuntime, readStartScript } = await import('./runtime.js');
  const files = image ? undefined : await bundleHandlers(modules);
  const handlers = files && (await archiveOf('handlers', files));
  const named =
    gatewayModules.length > 0 && !gatewayImage
      ? await archiveOf('handlers', await bundleHandlers(gatewayModules))
      : undefined;
  return {
    startScript: await readStartScript(),
    runtime: await archiveOf('runtime', await bundleRuntime()),
    handlers,
    gatewayModules: files && gatewaysNeed(files, fleet) ? handlers : named,
  };
}

/** Whether the gateways must load the workers' bundle, as it has a results store and no other is named. */
function gatewaysNeed(handlers: BundleFiles, { gatewayModules, gatewayImage }: FleetSpec): boolean {
  if (gatewayModules.length > 0 || !mayGiveResults(handlers)) return false;
  const finding = 'The modules seem to have a setup with a results store';
  if (gatewayImage) {
    throw usageError(
      `${finding}, which the gateways need too. Name its module in the gateways' image with --gateway-module.`,
    );
  }
  note(
    `${finding}, so the gateways load them too, and restart when a handler changes. ` +
      'To avoid that, keep the setup in a module of its own, and name it with --gateway-module too.',
  );
  return true;
}
