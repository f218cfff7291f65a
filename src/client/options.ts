// The options of `createClient`, and the function that checks them and fills in their defaults.
import { checkInteger, checkKeys, checkName, optional } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { DEFAULT_MAX_VALUE_BYTES } from '../model/limits.js';
import { DEFAULT_ADDRESS, formatAddress, parseAddress } from '../wire/address.js';
import { checkToken, parseCertificates, type EndpointCertificates, type Pem } from '../wire/secrets.js';

/** The options of `createClient`. */
export interface ClientOptions {
  /**
   * The `HOST:PORT` of a gateway. Give several as an array, or with commas between them. The client stays with one
   * gateway until it goes away, and then moves to another. The default is `127.0.0.1:50051`.
   */
  address?: string | readonly string[];
  /** The gateway's bearer token, either a full or a read-only one. Without `tls`, it is sent unencrypted. */
  token?: string;
  /**
   * Connects with TLS, which is off by default. `true` trusts the system's certificate authorities. An object can have:
   *
   * - `ca`: the authority to trust in place of the system's.
   * - `cert` and `key`: the client's own certificate, for a gateway that demands one.
   * - `serverName`: the name on the gateway's certificate, if that is not the host in `address`.
   */
  tls?: boolean | { ca?: Pem; cert?: Pem; key?: Pem; serverName?: string };
  /**
   * The largest input or key-value value that the client sends, in bytes of JSON. The default is 8 MiB. The gateway has
   * a limit of its own.
   */
  maxValueBytes?: number;
}

export interface TlsSettings extends EndpointCertificates {
  readonly serverName?: string;
}

/** Client options that have been checked, with their defaults filled in. */
export interface ClientSettings {
  readonly token?: string;
  readonly tls?: TlsSettings;
  readonly addresses: readonly string[];
  readonly maxValueBytes: number;
}

export function parseClientOptions(options: ClientOptions): ClientSettings {
  checkKeys(options, ['address', 'token', 'tls', 'maxValueBytes'], 'options');
  const { address = DEFAULT_ADDRESS, maxValueBytes = DEFAULT_MAX_VALUE_BYTES } = options;
  const given = typeof address === 'string' ? address.split(',') : [address].flat();
  if (given.length === 0) throw invalid('options.address', 'must name at least one gateway.');
  return {
    addresses: [...new Set(given.map((one) => formatAddress(parseAddress(one, 'options.address'))))],
    token: optional(options.token, (token) => checkToken(token, 'options.token')),
    tls: parseTls(options.tls),
    maxValueBytes: checkInteger(maxValueBytes, 'options.maxValueBytes', 1),
  };
}

function parseTls(tls: ClientOptions['tls'] = false): TlsSettings | undefined {
  if (typeof tls === 'boolean') return tls ? {} : undefined;
  return {
    ...parseCertificates(tls, 'options.tls', ['serverName']),
    serverName: optional(tls.serverName, (name) => checkName(name, 'options.tls.serverName')),
  };
}
