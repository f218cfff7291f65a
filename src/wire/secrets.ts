// Checks the tokens and TLS certificates that clients and servers are given. Unlike the checks of other options, these
// never quote the value that they refuse, because it is a secret.
import { X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import { checkKeys } from '../model/checks.js';
import { invalid, messageOf } from '../model/errors.js';

/** The contents of a PEM file, as a string or a Buffer. It is not the file's name. */
export type Pem = string | Buffer;

/** The TLS options of a client or a server, checked and as PEM bytes. */
export interface EndpointCertificates {
  readonly ca?: Buffer;
  readonly cert?: Buffer;
  readonly key?: Buffer;
}

export function checkToken(value: unknown, path: string): string {
  if (typeof value === 'string' && /^[!-~]+$/.test(value)) return value;
  throw invalid(path, 'must be a string of visible ASCII characters, without spaces or line breaks.');
}

/** Checks `ca`, `cert` and `key` by loading them. `otherKeys` names the other keys that `options` may have. */
export function parseCertificates(
  options: unknown,
  path: string,
  otherKeys: string[] = [],
): EndpointCertificates {
  if (typeof options !== 'object' || options === null || Array.isArray(options) || Buffer.isBuffer(options)) {
    throw invalid(path, 'must be an object that holds PEM text as ca, cert and key.');
  }
  checkKeys(options, ['ca', 'cert', 'key', ...otherKeys], path);
  const given = options as Record<string, unknown>;
  const [ca, cert, key] = ['ca', 'cert', 'key'].map((name) => parsePem(given[name], `${path}.${name}`));
  if (!cert !== !key) throw invalid(path, 'needs cert and key together.');
  // Node silently ignores a CA certificate that it cannot read, and then trusts no peer at all.
  if (ca) checkUsable(`${path}.ca`, () => new X509Certificate(ca));
  if (cert) checkUsable(`${path}.cert`, () => new X509Certificate(cert));
  if (key) checkUsable(`${path}.key`, () => createSecureContext({ cert, key }));
  return { ca, cert, key };
}

function parsePem(value: unknown, path: string): Buffer | undefined {
  if (value === undefined) return undefined;
  const pem = typeof value === 'string' ? Buffer.from(value) : value;
  if (Buffer.isBuffer(pem) && pem.includes('-----BEGIN ')) return pem;
  throw invalid(
    path,
    'must be PEM text, as a string or a Buffer. Give the contents of the file, not its name.',
  );
}

function checkUsable(path: string, use: () => unknown): void {
  try {
    use();
  } catch (error) {
    throw invalid(path, `cannot be used (${messageOf(error)}).`);
  }
}
