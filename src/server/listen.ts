// Binds and closes the port of a server. The gRPC gateway and the HTTP server share this code, so both give the same
// errors for a port that cannot be used, and neither lets a lingering peer hold up its shutdown.

import { once } from 'node:events';
import type { AddressInfo, Server, Socket } from 'node:net';
import { messageOf, MillraceError } from '../model/errors.js';
import { endsWithin } from '../util/async.js';
import type { Logger } from '../util/logger.js';
import { formatAddress, parseAddress } from '../wire/address.js';

/** How long a closing server waits for its peers to read their last bytes and disconnect. */
const DISCONNECT_WAIT_MS = 1000;

export interface BoundPort {
  /** The bound address as `HOST:PORT`. If port 0 was asked for, this holds the port that the system chose. */
  readonly address: string;
  /**
   * Stops accepting connections at once. After `drained` has resolved, the open connections get a short time to end
   * by themselves, and the remaining ones are destroyed.
   */
  close(drained?: Promise<unknown>): Promise<void>;
}

/** Makes `server` listen on the address in `listenOption`, which is the user's unchecked `options.listen`. */
export async function listen(server: Server, listenOption: unknown, logger: Logger): Promise<BoundPort> {
  const { host, port } = parseAddress(listenOption, 'options.listen', 0);
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => {
    sockets.add(socket);
    socket.once('close', () => sockets.delete(socket));
  });
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    throw listenError(formatAddress({ host, port }), error);
  }
  const address = formatAddress({ host, port: (server.address() as AddressInfo).port });
  server.on('error', (error) => logger.warn({ address }, `Cannot accept on ${address}: ${error.message}`));
  return {
    address,
    async close(drained) {
      const closed = new Promise((resolve) => server.close(resolve));
      await drained;
      await endsWithin(closed, DISCONNECT_WAIT_MS);
      for (const socket of sockets) socket.destroy();
    },
  };
}

function listenError(address: string, cause: unknown): MillraceError {
  const prefix = `Cannot listen on ${address}`;
  switch ((cause as NodeJS.ErrnoException).code) {
    case 'EADDRINUSE':
      return new MillraceError('CONFLICT', `${prefix}: the port is in use. Free it or choose another.`, {
        cause,
      });
    case 'EACCES':
      return new MillraceError('PERMISSION_DENIED', `${prefix}: not allowed. Choose a port above 1023.`, {
        cause,
      });
    default:
      return new MillraceError('UNAVAILABLE', `${prefix} (${messageOf(cause)}). Check the host.`, { cause });
  }
}
