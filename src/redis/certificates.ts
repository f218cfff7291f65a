// Loads and validates the TLS certificates and the key that a Redis URL gives, as paths or as PEM text. An error names
// the parameter and never its value, because the value may be a private key that was not recognised as PEM text.

import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import { getSystemErrorMap } from 'node:util';
import { invalid, messageOf } from '../model/errors.js';
import { parseRedisUrl, withParameters, type UrlTls } from './url.js';

const MAX_FILE_BYTES = 1024 * 1024;
const PEM_START = '-----BEGIN ';
const PEM_BLOCK = /-----BEGIN ([A-Z\d ]+)-----([^]*?)-----END \1-----/g;

/** The authorities to trust, the client's certificate and the client's key, each as PEM text. */
export interface RedisCertificates {
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
}

/** Reads and checks what a URL's `tlsCa`, `tlsCert` and `tlsKey` name. Relative paths start from `folder`. */
export function loadCertificates(tls: UrlTls, folder = '.'): RedisCertificates {
  const ca = tls.ca && certificatesIn(textOf(tls.ca, 'tlsCa', folder), 'tlsCa');
  const cert = tls.cert && certificatesIn(textOf(tls.cert, 'tlsCert', folder), 'tlsCert');
  const key = tls.key && keyIn(textOf(tls.key, 'tlsKey', folder));
  if (cert && key) {
    if (!new X509Certificate(cert).checkPrivateKey(createPrivateKey(key)))
      throw invalid('url', 'gives a tlsKey that is not the key of the first certificate in tlsCert.');
    checkUsable('tlsCert', () => createSecureContext({ cert, key }));
  }
  return { ca, cert, key };
}

/** Returns the URL with the text of its certificates in place of their paths, so that it works on any machine. */
export function withCertificateText(url: string, folder?: string): string {
  const { tls } = parseRedisUrl(url);
  if (!tls?.ca && !tls?.cert) return url;
  const { ca, cert, key } = loadCertificates(tls, folder);
  return withParameters(url, { tlsCa: ca, tlsCert: cert, tlsKey: key });
}

/** Returns the value of the parameter `name` if it is PEM text, and otherwise the text of the file that it names. */
function textOf(value: string, name: string, folder: string): string {
  if (value.includes(PEM_START)) return value;
  const unreadable = (reason: string): Error =>
    invalid('url', `gives a ${name} whose file cannot be read: ${reason}.`);
  const path = resolve(folder, value);
  let reason: string;
  try {
    const stats = statSync(path);
    // PEM is ASCII, so dropping the zero bytes makes a file in UTF-16 readable too.
    if (stats.isFile() && stats.size <= MAX_FILE_BYTES)
      return readFileSync(path, 'latin1').replaceAll('\0', '');
    reason = stats.isFile() ? 'it is larger than 1 MiB' : 'it is not a regular file';
  } catch (error) {
    reason = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1] ?? 'bad path';
  }
  throw unreadable(reason);
}

/**
 * Returns the certificates in a text. Each is parsed here, because Node silently ignores an authority that it cannot
 * read, and all the authorities after it.
 */
function certificatesIn(text: string, name: string): string {
  const blocks = blocksIn(text, /CERTIFICATE$/, name);
  if (blocks.length === 0) {
    const advice = 'If it is DER, convert it with "openssl x509 -inform der".';
    throw invalid('url', `gives a ${name} that holds no PEM certificate. ${advice}`);
  }
  for (const block of blocks) checkUsable(name, () => new X509Certificate(block));
  return blocks.join('');
}

function keyIn(text: string): string {
  if (/BEGIN ENCRYPTED|Proc-Type: 4,ENCRYPTED/.test(text))
    throw invalid('url', 'gives a tlsKey that has a passphrase. Remove that with "openssl pkey".');
  const [key] = blocksIn(text, /PRIVATE KEY$/, 'tlsKey');
  if (key === undefined) throw invalid('url', 'gives a tlsKey that holds no PEM private key.');
  checkUsable('tlsKey', () => createPrivateKey(key));
  return key;
}

/**
 * Returns the PEM blocks whose label matches. Each block is formatted anew, because web consoles and environment
 * variables often indent PEM text, join its lines or escape its line breaks.
 */
function blocksIn(text: string, labels: RegExp, name: string): string[] {
  const blocks = Array.from(text.matchAll(PEM_BLOCK));
  if (blocks.length < text.split(PEM_START).length - 1)
    throw invalid('url', `gives a ${name} that is cut short: a BEGIN line has no END line.`);
  return blocks
    .filter(([, label]) => labels.test(label!))
    .map(([, label, body]) => {
      const lines = body!.replace(/\\[rn]|\s/g, '').replace(/.{1,64}/g, '$&\n');
      return `${PEM_START}${label!}-----\n${lines}-----END ${label!}-----\n`;
    });
}

function checkUsable(name: string, use: () => unknown): void {
  try {
    use();
  } catch (error) {
    throw invalid('url', `gives a ${name} that cannot be used (${messageOf(error)}).`);
  }
}
