// Turns failures of the Kubernetes API into errors that say what to do next.
import { truncateText, messageOf, MillraceError, type ErrorCode } from '../../../src/for-cli/basics.js';

const MAX_MESSAGE_LENGTH = 600;

const BY_STATUS: Record<number, [ErrorCode, string]> = {
  401: ['UNAUTHENTICATED', 'Log in to the cluster again, or choose another --context.'],
  403: ['PERMISSION_DENIED', 'docs/kubernetes.md lists the rights that each command needs.'],
  404: ['NOT_FOUND', ''],
  409: ['CONFLICT', ''],
};

/**
 * Returns the error for an HTTP error status. `action` is what was tried, such as `apply Deployment millrace-worker`.
 */
export function refusal(action: string, status: number, body: string): MillraceError {
  const isTransient = status === 429 || status >= 500;
  const [code, advice] = BY_STATUS[status] ?? [isTransient ? 'UNAVAILABLE' : 'CONFLICT', ''];
  const reason = truncateText(statusMessage(body) ?? `HTTP ${status}`, MAX_MESSAGE_LENGTH).replace(/\.$/, '');
  const isOwnedField = status === 409 && reason.startsWith('Apply failed');
  const next = isOwnedField ? 'Something else has changed these fields; --force takes them back.' : advice;
  return new MillraceError(code, `The cluster refused to ${action}: ${reason}. ${next}`.trim());
}

export function unreachable(server: string, cause: unknown): MillraceError {
  const reason = messageOf(cause).trim() || (cause as NodeJS.ErrnoException).code;
  return new MillraceError('UNAVAILABLE', `Cannot reach the cluster at ${server}: ${reason}.`, { cause });
}

function statusMessage(body: string): string | undefined {
  try {
    const { message } = JSON.parse(body) as { message?: unknown };
    return typeof message === 'string' ? message : undefined;
  } catch {
    return undefined;
  }
}
