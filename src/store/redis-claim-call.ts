// Builds the `claimRequest` of the claim script, and decodes its reply. `redis-claim-script.ts` describes both.
//
// A script must declare every key that it touches. Groups and named limits need further keys, and only the store knows
// which types use them. So a claim first declares the ordinary keys. If the script finds that it needs more, it stops
// with `keys`, and the store remembers that for the type and claims again. A type that uses neither pays nothing.

import type { RedisKeys } from '../redis/keys.js';
import type { ClaimRequest, ClaimStop, TypeClaim, TypeRequest } from './claims.js';
import { decodeNotice } from './redis-format.js';
import { declareGroupKeys } from './redis-groups.js';
import type { DeclareKey } from './redis-key-writes.js';
import { TABLES } from './tables.js';
import { changeTopic } from './topics.js';

/** The types whose claims need the further keys, each with the other types that share a named limit with it. */
export type PeersByType = ReadonlyMap<string, readonly string[]>;

/**
 * The claim script's reply for one type. `detail` holds the `ids`, the `retryInMs` or the `damage` of a `TypeClaim`,
 * depending on `stop`. For `keys` it holds the types of the named limits. `records` has the format of a notice.
 * `inputs` is a list, or one string in which zero bytes separate the inputs.
 */
export type TypeClaimReply = [
  stop: ClaimStop | 'keys',
  detail: (string | number)[],
  records?: string,
  inputs?: (string | null)[] | string,
];

export function planClaim(
  keys: RedisKeys,
  request: ClaimRequest,
  peersByType: PeersByType,
  declare: DeclareKey,
): unknown[] {
  const sortedSet = (name: string): number => declare(name, 'zset').keyIndex;
  const table = (name: string): number => declare(keys.table(name), 'hash').keyIndex;
  const planType = ({ type, max, multipleOf = 1, only }: TypeRequest): unknown[] => {
    const { index, priorities, marker, groups } = keys.ofType(type);
    const keyIndexes = [index.queued, priorities, index.running, marker, groups.ready].map(sortedSet);
    const plan: unknown[] = [
      type,
      max,
      multipleOf,
      only ?? false,
      Buffer.byteLength(JSON.stringify(type)),
      ...keyIndexes,
    ];
    const peers = peersByType.get(type)?.map((peer) => {
      const ofPeer = keys.ofType(peer);
      return [peer, sortedSet(ofPeer.index.running), sortedSet(ofPeer.marker)];
    });
    if (!peers) return plan;
    const tables = [TABLES.groups, TABLES.holds, TABLES.windows].map(table);
    return [...plan, [declareGroupKeys(keys, type, declare), ...tables, peers]];
  };
  const { token, revision, worker, now, dueAt, suspectAfter, max, maxInputLength, isStoreTime } = request;
  const sharedKeys = [declare(keys.inputs, 'hash').keyIndex, table(TABLES.limits), sortedSet(keys.due)];
  return [
    [token, revision, JSON.stringify(worker), now, dueAt ?? false, keys.channelPrefix + changeTopic('')],
    [suspectAfter, max, maxInputLength, ...sharedKeys, isStoreTime ?? false],
    request.types.map(planType),
  ];
}

/** A stop for `keys` becomes `more`, which makes the worker ask again if the store does not. */
export function decodeClaim(type: string, [stop, detail, records, joined]: TypeClaimReply): TypeClaim {
  const inputs = typeof joined === 'string' ? joined.split('\0') : joined;
  const claimed = records === undefined ? [] : decodeNotice(records);
  return {
    type,
    stop: stop === 'keys' ? 'more' : stop,
    tasks: claimed.map(({ task }, index) => ({ task, inputJson: inputs![index] ?? undefined })),
    ids: stop === 'packed' || stop === 'suspect' ? (detail as string[]) : undefined,
    retryInMs: stop === 'limited' ? (detail[0] as number | undefined) : undefined,
    damage: stop === 'damaged' ? (detail[0] as string) : undefined,
  };
}

/** Returns the request for the types at `indexes`, with only the room that the first claims have left. */
export function requestAgain(
  request: ClaimRequest,
  claims: readonly TypeClaim[],
  indexes: number[],
): ClaimRequest {
  const taken = claims.flatMap(({ tasks }) => tasks);
  return {
    ...request,
    max: request.max - taken.length,
    maxInputLength: taken.reduce((left, { task }) => left - (task.inputLength ?? 0), request.maxInputLength),
    types: indexes.map((index) => request.types[index]!),
  };
}
