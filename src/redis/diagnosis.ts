// Explains why a process's first connection to Redis has failed, where the cause is a wrong setting and not an outage.
// It recognises a wrong URL scheme, a certificate that either side refuses, and a Cluster's ACL that is too narrow.

import { once } from 'node:events';
import { connect, type ConnectionOptions } from 'node:tls';
import { Redis, type RedisOptions } from 'ioredis';
import { ignore, messageOf, MillraceError } from '../model/errors.js';
import { deniedError } from './acl.js';
import { addressOf, type RedisHost, type RedisUrl } from './url.js';

const PROBE_MS = 1000;

type DiagnosisOptions = Omit<RedisOptions, 'tls'> & { tls?: ConnectionOptions };

/**
 * Returns a reason for the failure that waiting will not mend, if it finds one. ioredis hides what went wrong with
 * Sentinels and with the nodes of a Cluster, so this function opens connections of its own. Trouble with only some
 * hosts counts as an outage, so every host of the URL must show a reason. `signal` ends the search early.
 */
export async function diagnose(
  url: RedisUrl,
  options: DiagnosisOptions,
  signal: AbortSignal,
): Promise<MillraceError | undefined> {
  const reasons = await Promise.all(
    url.hosts.map(async (host) => {
      const mismatch = await tlsMismatchAt(host, options, signal);
      if (mismatch || url.kind !== 'cluster' || signal.aborted) return mismatch;
      return clusterDenialAt(host, options);
    }),
  );
  return reasons.every(Boolean) ? reasons[0] : undefined;
}

/** Tries a TLS handshake with the host, and returns an error if the URL's TLS settings cannot work there. */
async function tlsMismatchAt(
  host: RedisHost,
  { family, tls }: DiagnosisOptions,
  signal: AbortSignal,
): Promise<MillraceError | undefined> {
  const { hasCompleted, untrusted, code } = await tryHandshake({ ...host, ...{ family, signal }, ...tls });
  const redis = `Redis at ${addressOf([host])}`;
  const wrongScheme = (description: string): MillraceError =>
    new MillraceError('INVALID_INPUT', `${redis} ${description}.`);
  const refused = (description: string): MillraceError =>
    new MillraceError('UNAUTHENTICATED', `${redis} ${description}.`);
  if (!tls)
    return hasCompleted || untrusted ? wrongScheme('speaks TLS. Begin its URL with rediss') : undefined;
  if (untrusted === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return refused('has a certificate for another name. Give that name as tlsServerName in the Redis URL');
  // Renewing the server's certificate, or just waiting, mends a wrong date. So a wrong date counts as an outage.
  if (untrusted && /EXPIRED|NOT_YET_VALID/.test(untrusted)) return undefined;
  if (untrusted) {
    const advice = 'Give its authority as tlsCa in the Redis URL';
    return refused(`has a certificate that is not trusted (${untrusted}). ${advice}`);
  }
  if (/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code))
    return wrongScheme('does not speak TLS. Begin its URL with redis, not rediss');
  if (/ALERT_CERTIFICATE_REQUIRED/.test(code))
    return refused('demands a client certificate. Give tlsCert and tlsKey in the Redis URL');
  if (/ALERT_(UNKNOWN_CA|DECRYPT_ERROR|\w*CERTIFICATE)/.test(code))
    return refused(`refused the client certificate (${code}). Check tlsCert in the Redis URL`);
  return undefined;
}

interface RedisHandshake {
  hasCompleted: boolean;
  /** The code of the reason why this process refused the server's certificate. */
  untrusted?: string;
  /** The code of the socket's first error, or '' if it had none. */
  code: string;
}

/**
 * Opens a TLS connection, and reports what happened on it. It sends nothing after the handshake. It keeps listening
 * for a while, because with TLS 1.3 a server refuses a client's certificate only after the handshake.
 */
function tryHandshake(options: ConnectionOptions): Promise<RedisHandshake> {
  const seen: RedisHandshake = { hasCompleted: false, code: '' };
  const socket = connect(options).resume();
  // Each stage gets the whole time. Timers fire before sockets are read, so a busy process first reads what has come.
  let giveUp: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => (giveUp = setImmediate(() => socket.destroy())), PROBE_MS);
  const beginNextStage = (): void => {
    clearImmediate(giveUp);
    timer.refresh();
  };
  socket.on('connect', beginNextStage);
  socket.on('secureConnect', () => {
    seen.hasCompleted = true;
    beginNextStage();
  });
  socket.on('error', (error: NodeJS.ErrnoException) => {
    seen.code ||= error.code ?? '';
    if (!seen.hasCompleted && socket.authorizationError) seen.untrusted = String(socket.authorizationError);
    socket.destroy();
  });
  return new Promise((resolve) =>
    socket.on('close', () => {
      clearTimeout(timer);
      resolve(seen);
    }),
  );
}

/**
 * Returns an error if the user may not run CLUSTER SLOTS or CLUSTER INFO. Without them a Cluster's client never
 * becomes ready, so `checkAcl` would never get to report them.
 */
async function clusterDenialAt(host: RedisHost, options: RedisOptions): Promise<MillraceError | undefined> {
  const client = new Redis({
    ...options,
    ...host,
    retryStrategy: null,
    enableReadyCheck: false,
    commandTimeout: PROBE_MS,
  });
  client.on('error', ignore);
  try {
    await once(client, 'ready', { signal: AbortSignal.timeout(PROBE_MS) });
    const denied: string[] = [];
    for (const name of ['slots', 'info']) {
      await client.call('CLUSTER', name).catch((error: unknown) => {
        if (messageOf(error).includes('NOPERM')) denied.push(`+cluster|${name}`);
      });
    }
    return denied.length > 0 ? deniedError(addressOf([host]), denied) : undefined;
  } catch {
    return undefined;
  } finally {
    client.disconnect();
  }
}
