import { createHash, timingSafeEqual } from 'node:crypto';
import { MillraceError } from '../../model/errors.js';
import { checkToken } from '../../wire/secrets.js';

export interface TokenOptions {
  /** A bearer token that allows every call. Give several to replace a token without locking callers out. */
  token?: string | readonly string[];
  /** A bearer token that allows only calls that change nothing. */
  readToken?: string | readonly string[];
}

/** The token that a call requires: none at all, at least a read-only token, or a full token. */
export type AccessLevel = 'none' | 'read' | 'full';

/**
 * Checks the bearer tokens of calls, for both gRPC and HTTP. It keeps only digests of the configured tokens, so that
 * inspecting or logging a server cannot reveal them.
 */
export class AccessControl {
  readonly #fullDigests: readonly Buffer[];
  readonly #readDigests: readonly Buffer[];

  constructor({ token, readToken }: TokenOptions) {
    this.#fullDigests = digestsOf(token, 'options.token');
    this.#readDigests = digestsOf(readToken, 'options.readToken');
  }

  /** Whether any token is configured. Without one, every call is allowed. */
  get requiresToken(): boolean {
    return this.#fullDigests.length + this.#readDigests.length > 0;
  }

  /**
   * Returns the error with which to refuse a call that has this `authorization` header, or undefined if the call is
   * allowed.
   */
  refusalFor(authorization: string | undefined, required: AccessLevel): MillraceError | undefined {
    if (required === 'none' || !this.requiresToken) return undefined;
    const token = /^bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
    if (token === undefined) {
      return new MillraceError(
        'UNAUTHENTICATED',
        'A token is needed. Set the token option, or send the header "authorization: Bearer TOKEN".',
      );
    }
    const offered = digest(token);
    const isFullToken = isAmong(offered, this.#fullDigests);
    const isReadToken = isAmong(offered, this.#readDigests);
    if (isFullToken || (isReadToken && required === 'read')) return undefined;
    return isReadToken
      ? new MillraceError('PERMISSION_DENIED', 'The token is read-only. This call needs a full token.')
      : new MillraceError('UNAUTHENTICATED', "The token is not accepted. Check it against the server's.");
  }
}

function digestsOf(tokens: TokenOptions['token'], path: string): Buffer[] {
  return tokens === undefined ? [] : [tokens].flat().map((token) => digest(checkToken(token, path)));
}

/** Hashes a token. All digests are equally long, so the time of a comparison does not reveal a token's length. */
function digest(token: string): Buffer {
  return createHash('sha256').update(token).digest();
}

/** Compares with every known digest, even after a match, so that the time taken does not reveal which one matched. */
function isAmong(offered: Buffer, known: readonly Buffer[]): boolean {
  return known.filter((candidate) => timingSafeEqual(candidate, offered)).length > 0;
}
