// Parses the `url` option: the URL of a single server, of Sentinels, of a Cluster or of a Unix socket. A URL may hold a
// password, so no error message repeats any part of it except the name of a parameter.

import { isIP } from 'node:net';
import { invalid } from '../model/errors.js';
import { isOn, parameterNamed, parseParameters, type UrlParameters } from './url-parameters.js';

export interface RedisHost {
  readonly host: string;
  readonly port: number;
}

export interface RedisLogin {
  readonly username?: string;
  readonly password?: string;
}

export interface UrlTls {
  /** Each of `ca`, `cert` and `key` is either the path of a PEM file or the PEM text itself. */
  readonly ca?: string;
  readonly cert?: string;
  readonly key?: string;
  readonly serverName?: string;
  readonly verify: boolean;
}

/** The kind of deployment that a URL names. A socket has a path and no hosts. */
type RedisDeployment =
  | { readonly kind: 'single' | 'cluster' }
  | { readonly kind: 'sentinel'; readonly masterName: string }
  | { readonly kind: 'socket'; readonly path: string };

export type RedisUrl = RedisDeployment & {
  readonly hosts: readonly RedisHost[];
  readonly database: number;
  readonly login: RedisLogin;
  /** Present if the URL gives the Sentinels a login of their own. */
  readonly sentinelLogin?: RedisLogin;
  readonly family?: number;
  readonly connectionName?: string;
  readonly tls?: UrlTls;
};

/** What a URL says before its query. */
interface RedisUrlHead {
  readonly deployment: RedisDeployment;
  readonly hosts: readonly RedisHost[];
  readonly database?: string;
  readonly credentials?: string;
  readonly isSecure: boolean;
}

/** The credentials extend to the last @, so that a password may hold any character except % without escaping. */
const NETWORK_URL =
  /^(?:redis|valkey)(s?)(?:\+(cluster|sentinel))?:\/\/(?:(.*)@)?([^@/?#]*)(?:\/([^?#]*))?(?:\?([^#]*))?$/is;
const SOCKET_URL = /^(?:(?:redis|valkey)\+)?unix:\/\/(?:([^/].*?)@)?(\/[^?#]+)(?:\?([^#]*))?$/is;
/** Matches what `NETWORK_URL` mistakes for the credentials when a password in the query holds an @. */
const HOST_AND_PASSWORD = /(^|@)([\w.-]+|\[[\da-f:.]+\])(:\d+)?(\/\d*)?\?(.*&)?password=/is;
const URL_FORMS =
  'redis://[user:password@]host[:port][/database], or rediss:// for TLS, ' +
  'redis+sentinel://host,host/name[/database], redis+cluster://host,host, or unix:///path';

export function parseRedisUrl(url: string): RedisUrl {
  const { head, query } = splitUrl(url);
  const { deployment, hosts } = head;
  const parameters = parseParameters(query);
  const { family, connectionName, sentinelUsername, sentinelPassword } = parameters;
  const database = fromHeadOrQuery('database', head.database, parameters.db) ?? '0';
  if (!/^\d+$/.test(database)) throw invalid('url', 'must give db as a number.');
  if (deployment.kind === 'cluster' && Number(database) !== 0)
    throw invalid('url', 'names a database, but a Cluster has only 0.');
  if (family && !/^[046]$/.test(family)) throw invalid('url', 'must give family as 4, 6, or 0 for both.');
  if (family && deployment.kind === 'socket') throw invalid('url', 'gives family, but names a socket.');
  if (connectionName && !/^[!-~]+$/.test(connectionName))
    throw invalid('url', 'must give connectionName as ASCII without spaces.');
  if (sentinelUsername && !sentinelPassword)
    throw invalid('url', 'gives sentinelUsername without sentinelPassword.');
  if (sentinelPassword && deployment.kind !== 'sentinel')
    throw invalid('url', 'gives sentinelPassword, but does not begin with redis+sentinel://.');
  const { username, password } = parseCredentials(head.credentials);
  return {
    ...deployment,
    hosts,
    database: Number(database),
    login: {
      username: fromHeadOrQuery('user', username, parameters.username),
      password: fromHeadOrQuery('password', password, parameters.password),
    },
    sentinelLogin: sentinelPassword ? { username: sentinelUsername, password: sentinelPassword } : undefined,
    family: family ? Number(family) : undefined,
    connectionName,
    tls: parseTls(head, parameters),
  };
}

/** Returns the URL with new values for the parameters in `replacements`. A parameter that it lacks is not added. */
export function withParameters(url: string, replacements: UrlParameters): string {
  const { query } = splitUrl(url);
  const pairs = Array.from(new URLSearchParams(query), ([name, value]): [string, string] => [
    name,
    replacements[parameterNamed(name)!] ?? value,
  ]);
  const whole = url.trim();
  return whole.slice(0, whole.length - query.length) + new URLSearchParams(pairs).toString();
}

/** Returns the hosts as `host:port,host:port`, for messages. */
export function addressOf(hosts: readonly Partial<RedisHost>[]): string {
  return hosts
    .map(({ host = 'localhost', port }) => `${isIP(host) === 6 ? `[${host}]` : host}:${port}`)
    .join(',');
}

function splitUrl(url: string): { head: RedisUrlHead; query: string } {
  const socket = SOCKET_URL.exec(url.trim());
  if (socket) {
    const [, credentials, path, query = ''] = socket;
    const deployment = { kind: 'socket', path: decode(path, 'path')! } as const;
    return { head: { deployment, hosts: [], credentials, isSecure: false }, query };
  }
  const malformed = (): Error => {
    const advice = /\?.*[@#]/s.test(url) ? ' In a parameter, write @ as %40 and # as %23.' : '';
    return invalid('url', `must look like ${URL_FORMS}.${advice}`);
  };
  const [whole, secure, topology, credentials, hostList, path = '', query = ''] =
    NETWORK_URL.exec(url.trim()) ?? [];
  // If a password in the query holds an @, the rest of the password would be taken for the host and appear in messages.
  if (!whole || HOST_AND_PASSWORD.test(credentials ?? '')) throw malformed();
  const kind = (topology?.toLowerCase() ?? 'single') as 'single' | 'cluster' | 'sentinel';
  const hosts = hostList!.split(',').map((text) => parseHost(text, kind === 'sentinel' ? 26379 : 6379));
  if (!hosts.every((host) => host !== undefined) || (kind === 'single' && hosts.length > 1))
    throw malformed();
  const segments = path.split('/').filter(Boolean);
  if (kind === 'sentinel' && segments.length === 0) throw malformed();
  const deployment: RedisDeployment =
    kind === 'sentinel' ? { kind, masterName: segments.shift()! } : { kind };
  if (!/^\d*$/.test(segments.join('/'))) throw malformed();
  return { head: { deployment, hosts, database: segments[0], credentials, isSecure: secure !== '' }, query };
}

function parseTls({ isSecure, deployment }: RedisUrlHead, parameters: UrlParameters): UrlTls | undefined {
  const asked = isOn(parameters, 'tls');
  if (isSecure && asked === false) throw invalid('url', 'asks for TLS by its scheme, but turns tls off.');
  const { tlsCa: ca, tlsCert: cert, tlsKey: key, tlsServerName: serverName } = parameters;
  const detail = Object.keys(parameters).find((name) => /^tls./.test(name));
  if (deployment.kind === 'socket' && (asked || detail))
    throw invalid('url', `gives ${detail ?? 'tls'}, but names a socket.`);
  if (!isSecure && !asked) {
    if (detail) throw invalid('url', `gives ${detail}, but does not use TLS. Begin it with rediss.`);
    return undefined;
  }
  if (!cert !== !key) throw invalid('url', 'needs tlsCert and tlsKey together.');
  const verify = isOn(parameters, 'tlsVerify') ?? true;
  if (ca && !verify) throw invalid('url', 'gives tlsCa, which has no effect while tlsVerify is off.');
  return { ca, cert, key, serverName, verify };
}

/** Returns a setting that the URL may give before or after its `?`. It throws if the two places disagree. */
function fromHeadOrQuery(what: string, inHead?: string, inQuery?: string): string | undefined {
  if (inHead === undefined || inQuery === undefined || inHead === inQuery) return inHead ?? inQuery;
  throw invalid('url', `gives one ${what} before its ? and another after it.`);
}

function parseHost(text: string, defaultPort: number): RedisHost | undefined {
  const [whole, v6, name, portText] = /^(?:\[([\da-f:.]+)\]|([\w.-]*))(?::(\d+))?$/i.exec(text) ?? [];
  const port = Number(portText ?? defaultPort);
  return whole === undefined || port < 1 || port > 65_535
    ? undefined
    : { host: v6 ?? (name || 'localhost'), port };
}

function parseCredentials(text = ''): RedisLogin {
  const [username, ...password] = text.split(':');
  const part = 'user or password';
  return { username: decode(username, part), password: decode(password.join(':'), part) };
}

function decode(text = '', part: string): string | undefined {
  try {
    return decodeURIComponent(text) || undefined;
  } catch {
    throw invalid('url', `has a % in its ${part}. Write it as %25.`);
  }
}
