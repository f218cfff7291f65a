import type { FleetSpec } from '../fleet-spec.js';
import { archiveOf, type BundleArchive } from './archive.js';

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
}

/** Builds the fleet's bundle. Returns undefined if both the workers and the gateways have an image of their own. */
export async function bundleFor({
  image,
  gatewayImage,
  modules,
}: FleetSpec): Promise<FleetBundle | undefined> {
  if (image && gatewayImage) return undefined;
  const { bundleHandlers } = await import('./handlers.js');
  const { bundleRuntime, readStartScript } = await import('./runtime.js');
  const handlers = image ? undefined : await archiveOf('handlers', await bundleHandlers(modules));
  const runtime = await archiveOf('runtime', await bundleRuntime());
  return { startScript: await readStartScript(), runtime, handlers };
}
