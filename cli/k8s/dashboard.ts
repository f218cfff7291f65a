import { note, print } from '../output/streams.js';
import { ShutdownSignals } from '../serve/shutdown.js';
import type { Settings } from '../settings/settings.js';
import { forwardGateway } from './cluster/port-forward.js';
import { PORTS } from './names.js';

/** `millrace dashboard`: forwards a local port to the fleet's dashboard until SIGINT or SIGTERM comes. */
export async function forwardDashboard(settings: Settings, port: number): Promise<void> {
  const shutdown = new ShutdownSignals();
  const { address, tokenCommand, close } = await forwardGateway(settings, undefined, {
    to: PORTS.http,
    from: port,
  });
  print(`http://${address}/`);
  note(`The page asks for the fleet's token: ${tokenCommand}`);
  note('Ctrl-C closes the port.');
  await shutdown.requested();
  close();
}
