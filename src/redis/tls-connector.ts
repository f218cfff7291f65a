import { connect, type TLSSocket, type ConnectionOptions } from 'node:tls';
import { AbstractConnector } from 'ioredis';

interface TlsConnectorOptions {
  readonly host: string;
  readonly port: number;
  readonly family?: number;
  readonly tls: ConnectionOptions;
  readonly disconnectTimeout: number;
}

/**
 * Opens TLS connections for ioredis, with an error listener that stays on the socket. ioredis itself listens for only
 * one error. A socket that is closed during a failing handshake reports two, and the second would end the process.
 */
export class TlsConnector extends AbstractConnector {
  readonly #options: TlsConnectorOptions;

  constructor(options: unknown) {
    super((options as TlsConnectorOptions).disconnectTimeout);
    this.#options = options as TlsConnectorOptions;
  }

  connect(): Promise<TLSSocket> {
    const { host, port, family, tls } = this.#options;
    this.connecting = true;
    this.firstError = undefined;
    const socket = connect({ host, port, ...{ family }, ...tls });
    this.stream = socket.on('error', (error: Error) => (this.firstError ??= error));
    return Promise.resolve(socket);
  }
}
