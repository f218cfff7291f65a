// Classifies the errors of Redis and ioredis, and turns them into `MillraceError`s that say what to do. An error is
// *temporary* if sending the command again later may succeed, and *permanent* otherwise. No error made here keeps its
// cause, because an ioredis error carries its command's arguments, which may include a password.

import { isMillraceError, messageOf, MillraceError, RefusedRequest } from '../model/errors.js';

/** Temporary replies. ioredis handles NOSCRIPT itself, except when a Cluster redirects a script to another node. */
const TEMPORARY =
  /\b(LOADING|READONLY|CLUSTERDOWN|TRYAGAIN|MASTERDOWN|BUSY|NOREPLICAS|UNBLOCKED|MOVED|ASK|NOSCRIPT)\b/;
/** BullMQ's scripts use keys that they do not declare, so they fail while a Cluster moves their slot or is down. */
const TEMPORARY_IN_SCRIPT = /attempted to access a non local key|while the cluster is down/;
/** Replies about the server or the account, such as a disk that has failed or a quota that is used up. */
const SERVER_TROUBLE = /\bMISCONF\b|requests? limit exceeded|too many requests|rate limit|throttl/i;
export const CONNECTION_LIMIT = /max number of clients|max concurrent connections exceeded/;
const PROTOCOL_LIMIT = /Protocol error: (invalid (multi)?bulk length|too big)/;
const REQUEST_LIMIT =
  /max (request|key) size exceeded|exceeds maximum allowed size|request.* too (large|big)/i;
const STORAGE_LIMIT = /capacity quota exceeded|max single record size exceeded/;
const SCRIPT_ERROR = /\buser_script\b|Error (running|compiling) script| script: [\da-f]{40}/;

/** The error with which this process drops a connection on which nothing moves. */
export class SilenceError extends Error {
  override readonly message = 'it does not answer';
}

/** Returns whether the error is a reply from Redis, as opposed to a failure of the connection. */
export function isReply(error: unknown): error is Error {
  return error instanceof Error && error.name === 'ReplyError';
}

/** Returns whether Redis has stopped reading a request at a limit on its size. Redis then closes the connection. */
export function isProtocolLimit(error: unknown): boolean {
  return isReply(error) && PROTOCOL_LIMIT.test(error.message);
}

export function isTemporary(reply: Error): boolean {
  return [TEMPORARY, TEMPORARY_IN_SCRIPT, CONNECTION_LIMIT].some((pattern) => pattern.test(reply.message));
}

/** Recognises a permanent refusal of the whole connection, such as a wrong password. Otherwise returns undefined. */
export function connectionRefusal(error: unknown, address: string): MillraceError | undefined {
  const text = messageOf(error);
  const redis = `Redis at ${address}`;
  if (/\b(WRONGPASS|NOAUTH)\b|invalid password/.test(text)) {
    const description = text.includes('NOAUTH') ? 'needs a password' : 'refused the user or password';
    return new MillraceError('UNAUTHENTICATED', `${redis} ${description}. Check them in the Redis URL.`);
  }
  if (isReply(error) && /cluster support disabled|unknown command .cluster/i.test(text)) {
    return wrongTopology(address, 'single');
  }
  return isRefusedSelect(error) && !isTemporary(error) ? databaseRefusal(error, address) : undefined;
}

/** Returns whether Redis has refused SELECT, which leaves the connection in database 0. */
export function isRefusedSelect(error: unknown): error is Error {
  return isReply(error) && (error as { command?: { name: string } }).command?.name === 'select';
}

function databaseRefusal({ message: text }: Error, address: string): MillraceError {
  const redis = `Redis at ${address}`;
  if (text.includes('NOPERM')) {
    const advice = "Add +select to the user's ACL, or use database 0.";
    return new MillraceError(
      'PERMISSION_DENIED',
      `${redis} denies SELECT, which the URL's database needs. ${advice}`,
    );
  }
  let cause = ` (${text})`;
  if (text.includes('out of range')) cause = '';
  if (text.includes('cluster mode')) cause = ', because it is a node of a Cluster, which has only database 0';
  if (text.includes('unknown command')) cause = ', because it has no SELECT command';
  return new MillraceError('INVALID_INPUT', `${redis} has no such database${cause}. Check the Redis URL.`);
}

/** Returns the error for an address whose server is of another kind than the URL says. */
export function wrongTopology(
  address: string,
  found: 'single' | 'cluster' | 'sentinel' | 'replica',
): MillraceError {
  const description = {
    single: 'is not a Cluster. Use redis:// for a single server, or redis+sentinel:// for a Sentinel.',
    cluster: `is one node of a Cluster. Use redis+cluster://${address}, or rediss+cluster:// for TLS.`,
    sentinel: `is a Sentinel. Use redis+sentinel://${address}/name, with the name of its master.`,
    replica:
      "is a read-only replica, so nothing can be pushed or run. Use its master's address, or redis+sentinel://.",
  }[found];
  return new MillraceError('INVALID_INPUT', `Redis at ${address} ${description}`);
}

/**
 * Returns the error for a command's failure that is known to be permanent. The error is a `RefusedRequest` if the
 * cause lies in the request. Returns undefined for a lost connection, a temporary reply or a reply that it does not
 * know.
 */
export function permanentFailure(error: unknown, address: string): MillraceError | undefined {
  if (isMillraceError(error)) return error;
  if (!isReply(error)) return undefined;
  const text = error.message;
  const redis = `Redis at ${address}`;
  // WRONGTYPE and NOPERM are tested first because they quote keys. A type's name in a key may match any other pattern.
  if (/\bWRONGTYPE\b/.test(text)) return new RefusedRequest('UNAVAILABLE', describeReply(error, address));
  if (/\bNOPERM\b|can't (run|access|publish)|ACL failure/.test(text)) {
    return new RefusedRequest(
      'PERMISSION_DENIED',
      `${redis} denied a command. Widen the user's ACL: ${text}`,
    );
  }
  if (isTemporary(error)) return undefined;
  if (/\bOOM\b/.test(text)) {
    const advice = 'Raise maxmemory, shorten the retention or delete finished tasks.';
    return new RefusedRequest('QUEUE_FULL', `${redis} has reached its maxmemory. ${advice}`);
  }
  if (STORAGE_LIMIT.test(text)) {
    const advice = 'Raise the limit, shorten the retention or delete finished tasks.';
    return new RefusedRequest('QUEUE_FULL', `${redis} has reached a limit on its data (${text}). ${advice}`);
  }
  if (isProtocolLimit(error)) return tooLarge(address, `${text}; see its proto-max-bulk-len`);
  if (REQUEST_LIMIT.test(text)) return tooLarge(address, text);
  if (SERVER_TROUBLE.test(text)) return new MillraceError('UNAVAILABLE', describeReply(error, address));
  if (SCRIPT_ERROR.test(text)) return new RefusedRequest('UNAVAILABLE', describeReply(error, address));
  return connectionRefusal(error, address);
}

export function describeReply(reply: Error, address: string): string {
  return `Redis at ${address} refused a command: ${reply.message}`;
}

export function tooLarge(address: string, evidence: string): RefusedRequest {
  const advice = 'Raise that limit, or keep large values elsewhere and pass a reference.';
  const message = `The request is too large for Redis at ${address} (${evidence}). ${advice}`;
  return new RefusedRequest('TOO_LARGE', message);
}

/** Returns the error for a call that has timed out. `lastError` is the latest error of the call or its connection. */
export function unreachable(address: string, lastError: unknown): MillraceError {
  const reason = reasonOf(lastError ?? new SilenceError());
  let message = `Cannot reach Redis at ${address} (${reason}). Check that it is running and that the address is right.`;
  // These replies suggest a wrong address. A fail-over gives them too, so the code stays `UNAVAILABLE`.
  if (isReply(lastError) && /\bREADONLY\b/.test(reason)) message = wrongTopology(address, 'replica').message;
  if (isReply(lastError) && reason.startsWith('MOVED')) message = wrongTopology(address, 'cluster').message;
  return new MillraceError('UNAVAILABLE', message);
}

function reasonOf(error: unknown): string {
  return messageOf(error) || ((error as NodeJS.ErrnoException).code ?? 'the connection failed');
}
