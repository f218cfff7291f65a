// The client's side of TLS: which name it expects on a gateway's certificate, and a probe that finds out why it cannot
// connect, so that the error can say which option to change.
import { isIP } from 'node:net';
import { checkServerIdentity, connect, type ConnectionOptions, type PeerCertificate } from 'node:tls';
import { parseAddress } from '../wire/address.js';
import type { TlsSettings } from './options.js';

const PROBE_TIMEOUT_MS = 2000;
/** The server name to ask for when the gateway's address is an IP address, which TLS does not allow as that name. */
const NAME_FOR_IP = 'millrace.invalid';

export interface GatewayIdentity {
  readonly servername: string;
  readonly checkServerIdentity: (host: string, certificate: PeerCertificate) => Error | undefined;
}

/** Returns the server name to ask the gateway for, and the function that checks the name on its certificate. */
export function expectedIdentity(address: string, tls: TlsSettings = {}): GatewayIdentity {
  const expected = tls.serverName ?? parseAddress(address, 'address').host;
  return {
    servername: isIP(expected) ? NAME_FOR_IP : expected,
    checkServerIdentity: (_host, certificate) => checkServerIdentity(expected, certificate),
  };
}

/** A conflict between the client's TLS settings and the gateway's. */
export interface TlsMismatch {
  /** A clause for an error message, which says what the gateway does and what to change. */
  readonly advice: string;
  /** Whether the cause is sure to be a mismatch. It is false if a gateway that is going away would look the same. */
  readonly certain: boolean;
}

/**
 * Looks for a mismatch by making a TLS handshake with the gateway, since gRPC does not say why it cannot connect. The
 * probe sends no token.
 */
export async function findTlsMismatch(
  address: string,
  tls: TlsSettings | undefined,
  signal: AbortSignal,
): Promise<TlsMismatch | undefined> {
  const { ca, cert, key } = tls ?? {};
  const options = { ...parseAddress(address, 'address'), ...expectedIdentity(address, tls), ca, cert, key };
  const { completedHandshake, answered, certificateError, code } = await probeTls(options, signal);
  const certain = (advice: string): TlsMismatch => ({ advice, certain: true });
  if (!tls)
    return completedHandshake || certificateError
      ? certain('it speaks TLS: turn on tls in the client')
      : undefined;
  if (certificateError === 'ERR_TLS_CERT_ALTNAME_INVALID') {
    return certain('its TLS certificate is for another name: give that name as tls.serverName');
  }
  if (certificateError)
    return certain(`its TLS certificate is not trusted, ${certificateError}: check tls.ca`);
  if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code)) {
    return certain('it does not speak TLS: turn off tls in the client');
  }
  if (code.includes('CERTIFICATE_REQUIRED')) {
    return certain('it demands a TLS client certificate: give tls.cert and tls.key');
  }
  if (!completedHandshake || answered) return undefined;
  return {
    advice: 'it hangs up after the TLS handshake, as it does on a client certificate that it does not trust',
    certain: false,
  };
}

/** What happened on the probe's connection. */
interface TlsProbeReport {
  completedHandshake: boolean;
  /** Whether the gateway sent data. An HTTP/2 server speaks first to a client that it has accepted. */
  answered: boolean;
  /** Why this side rejected the gateway's certificate, as Node's error code. */
  certificateError?: string;
  /** The code of the socket's error, or the empty string if there was none. */
  code: string;
}

function probeTls(options: ConnectionOptions, signal: AbortSignal): Promise<TlsProbeReport> {
  const report: TlsProbeReport = { completedHandshake: false, answered: false, code: '' };
  const socket = connect({ ...options, ALPNProtocols: ['h2'] }).unref();
  const disconnect = (): void => void socket.destroy();
  signal.addEventListener('abort', disconnect);
  socket.setTimeout(PROBE_TIMEOUT_MS, disconnect);
  socket.on('secureConnect', () => (report.completedHandshake = true));
  socket.on('data', () => {
    report.answered = true;
    disconnect();
  });
  socket.on('error', (error: NodeJS.ErrnoException) => {
    report.code = error.code ?? '';
    if (socket.authorizationError) report.certificateError = String(socket.authorizationError);
  });
  return new Promise((resolve) =>
    socket.on('close', () => {
      signal.removeEventListener('abort', disconnect);
      resolve(report);
    }),
  );
}
