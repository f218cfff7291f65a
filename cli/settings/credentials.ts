// Reads the tokens and TLS files that the settings name, for servers and callers alike.
import { checkToken } from '../../src/for-cli/basics.js';
import { usageError, type OptionLabels } from '../failure.js';
import { readTextFile } from '../input/read-text.js';
import type { SettingName } from './catalog.js';
import type { Settings } from './settings.js';

const MAX_FILE_BYTES = 1024 * 1024;
const PEM_FILES = { cert: 'tlsCert', key: 'tlsKey', ca: 'tlsCa' } as const;

type PemTexts = Partial<Record<keyof typeof PEM_FILES, string>>;

/**
 * Reads the full and the read-only tokens. A file may hold several, one on each line. A server accepts them all, and
 * a caller sends the first.
 */
export async function readTokens(settings: Settings): Promise<{ token?: string[]; readToken?: string[] }> {
  return {
    token: await readToken(settings, 'token', 'tokenFile'),
    readToken: await readToken(settings, 'readToken', 'readTokenFile'),
  };
}

/** Reads the PEM files. Returns undefined if TLS is off, and an empty object if it is on without any file. */
export async function readCertificates(settings: Settings): Promise<PemTexts | undefined> {
  const files = Object.entries(PEM_FILES).filter(([, name]) => settings.level(name) > 0);
  if (settings.isOn('tls') === false) {
    const conflicting = files.find(([, name]) => settings.level(name) === settings.level('tls'))?.[1];
    if (conflicting)
      throw usageError(`${settings.label('tls')} is off, but ${settings.label(conflicting)} is given.`);
    if (files.every(([, name]) => settings.level(name) < settings.level('tls'))) return undefined;
  }
  if (files.length === 0) return settings.isOn('tls') ? {} : undefined;
  if (!settings.text('tlsCert') !== !settings.text('tlsKey'))
    throw usageError('Give --tls-cert and --tls-key together.');
  const certificates: PemTexts = {};
  for (const [field, name] of files) {
    const pem = await readSecretFile(settings, name);
    if (!pem.includes('-----BEGIN ')) throw usageError(`The file of ${settings.label(name)} is not PEM.`);
    certificates[field as keyof PemTexts] = pem;
  }
  return certificates;
}

export function credentialLabels(settings: Settings): OptionLabels {
  return Object.fromEntries(
    Object.entries(PEM_FILES).map(([field, name]) => [`options.tls.${field}`, settings.label(name)]),
  );
}

async function readToken(
  settings: Settings,
  variable: SettingName,
  file: SettingName,
): Promise<string[] | undefined> {
  const [direct, fromFile] = [settings.level(variable), settings.level(file)];
  if (direct + fromFile === 0) return undefined;
  if (direct === fromFile)
    throw usageError(`Set ${settings.label(variable)} or ${settings.label(file)}, not both.`);
  if (direct > fromFile) return [checkToken(settings.text(variable), settings.label(variable))];
  const lines = (await readSecretFile(settings, file)).split('\n').map((line) => line.trim());
  const tokens = lines
    .filter(Boolean)
    .map((line) => checkToken(line, `Each token in the file of ${settings.label(file)}`));
  // An empty file is refused, because a server with no tokens would let anybody in.
  if (tokens.length === 0) throw usageError(`The file of ${settings.label(file)} holds no token.`);
  return tokens;
}

/**
 * Reads the file that a setting names. Messages leave out the path, since a user may have given the secret in its
 * place.
 */
function readSecretFile(settings: Settings, name: SettingName): Promise<string> {
  return readTextFile(settings.text(name)!, MAX_FILE_BYTES, `the file of ${settings.label(name)}`);
}
