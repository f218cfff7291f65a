import { once } from 'node:events';
import type { AddressInfo, Server, Socket } from 'node:net';
import { endsWithin } from '../core/async.js';
import { messageOf, MillraceError } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import { formatAddress, parseAddress } from '../wire/address.js';

/** How long peers get to take their last bytes and hang up. */
const HANG_UP_MS = 1000;

export interface Listener {
  /** `HOST:PORT`, with the port that the system chose in place of 0. */
  readonly address: string;
  /** Frees the port at once. Once `drained` has ended, the connections that linger are cut. */
  close(drained?: Promise<unknown>): Promise<void>;
}

export async function listen(server: Server, where: unknown, logger: Logger): Promise<Listener> {
  const { host, port } = parseAddress(where, 'options.listen', 0);
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => {
    sockets.add(socket);
    socket.once('close', () => sockets.delete(socket));
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    throw cannotListen(formatAddress({ host, port }), error);
  }
  const address = formatAddress({ host, port: (server.address() as AddressInfo).port });
  server.on('error', (error) => logger.warn({ address }, `Cannot accept on ${address}: ${error.message}`));
  return {
    address,
    async close(drained) {
      const closed = new Promise((resolve) => server.close(resolve));
      await drained;
      await endsWithin(closed, HANG_UP_MS);
      for (const socket of sockets) socket.destroy();
    },
  };
}

function cannotListen(address: string, cause: unknown): MillraceError {
  const lead = `Cannot listen on ${address}`;
  switch ((cause as NodeJS.ErrnoException).code) {
    case 'EADDRINUSE':
      return new MillraceError('CONFLICT', `${lead}: the port is in use. Free it or choose another.`, {
        cause,
      });
    case 'EACCES':
      return new MillraceError('PERMISSION_DENIED', `${lead}: not allowed. Choose a port above 1023.`, {
        cause,
      });
    default:
      return new MillraceError('UNAVAILABLE', `${lead} (${messageOf(cause)}). Check the host.`, { cause });
  }
}
