// Makes and reads claim tokens. A running task holds the token of the claim that started it, in the stored field
// `pack`. The token's first letter says what recovers the task if its worker is lost:
// - `w`: a native worker's lease. The token starts with the name of the lease's holder.
// - `r`: the record's own `dueAt`, which a remote worker moves on when it renews. The token ends with the gateway's
//   `maxRedeliveries`, because any process may be the one that finds the attempt overdue.
// - `p`: the broker's lease on a pack, which is a group of tasks for a worker of release 0.1.0. The token is the pack's
//   id.
import { randomText } from '../util/ids.js';

const HOLDER_LENGTH = 9;
const RANDOM_LENGTH = 8;

/** Returns a new name for the holder of a native worker's lease. */
export function newHolder(): string {
  return `w${randomText(HOLDER_LENGTH - 1)}`;
}

export function newWorkerToken(holder: string): string {
  return holder + randomText(RANDOM_LENGTH);
}

export function newRemoteToken(maxRedeliveries: number): string {
  return `r${randomText(12)}${maxRedeliveries}`;
}

export function newPackId(): string {
  return `p${randomText(11)}`;
}

/** Returns the holder that a native worker's token names, or undefined for any other kind of token. */
export function holderOf(token: string): string | undefined {
  return token.startsWith('w') ? token.slice(0, HOLDER_LENGTH) : undefined;
}

export function maxRedeliveriesOf(remoteToken: string): number {
  // The number follows the letter and the 12 random characters.
  return Number(remoteToken.slice(13));
}

export function isPackId(token: string): boolean {
  return token.startsWith('p');
}
