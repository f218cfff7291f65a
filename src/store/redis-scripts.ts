// The Lua scripts that `RedisStore` runs. `redis-script-runner.ts` takes every export of this file for a script. Every
// script declares each key that it touches. All those keys have the namespace's hash tag, so they are in one slot of a
// Cluster.

import { MARKER_TTL_MS } from './redis-commit-script.js';
import { dueMemberOfEntry, SET_ASIDE_OFFSET } from './redis-format.js';
import { TABLES } from './tables.js';

export { COMMIT_AND_CLAIM } from './redis-claim-script.js';
export { COMMIT } from './redis-commit-script.js';
export { LARGEST_GROUPS } from './redis-groups-script.js';
export { PUSH } from './redis-push.js';

/**
 * Reads the same fields of several hashes atomically.
 * KEYS     the hashes
 * ARGV[1]  the fields, as JSON
 * Reply    for each hash, its values
 */
export const READ = `
local fields, found = cjson.decode(ARGV[1]), {}
for i = 1, #KEYS do found[i] = redis.call('HMGET', KEYS[i], unpack(fields)) end
return found`;

/**
 * Reads different fields from each of many hashes in one call.
 * KEYS     the hashes
 * ARGV[1]  a list of fields for each hash, as JSON
 * Reply    for each hash, its values
 */
export const READ_ENTRIES = `
local found = {}
for i, fields in ipairs(cjson.decode(ARGV[1])) do found[i] = redis.call('HMGET', KEYS[i], unpack(fields)) end
return found`;

/**
 * Reads a page of the newest ids from each of several indexes, for the caller to merge and cut. Redis and `list` sort
 * equal orders differently, so a page includes all ids that tie at either of its ends. The tasks that are set aside
 * (see `SET_ASIDE_OFFSET`) get a page of their own.
 * KEYS   the indexes
 * ARGV   the highest order; the size of a page
 * Reply  a list of pages, each of which is id, score, id, score, …
 */
export const LIST = `
local found, highest = {}, tonumber(ARGV[1])
for _, index in ipairs(KEYS) do
  for _, offset in ipairs({ 0, ${SET_ASIDE_OFFSET} }) do
    local from, to = string.format('%.0f', offset + highest), string.format('%.0f', offset)
    -- The first read finds the score at which the page is full. The second reads down to that score, ties included.
    local last = redis.call('ZREVRANGEBYSCORE', index, '(' .. from, to, 'WITHSCORES', 'LIMIT', ARGV[2] - 1, 1)
    local page = redis.call('ZREVRANGEBYSCORE', index, from, last[2] or to, 'WITHSCORES')
    if #page > 0 then found[#found + 1] = page end
  end
end
return found`;

/**
 * Counts each type's records, and removes the types that have none from the set of types.
 * KEYS   the set of types; then for each type, its index of each state
 * ARGV   the types
 * Reply  for each type, a count for each state
 */
export const COUNT = `
local found, stateCount = {}, (#KEYS - 1) / #ARGV
for typeIndex, name in ipairs(ARGV) do
  local counts, total = {}, 0
  for state = 1, stateCount do
    counts[state] = redis.call('ZCARD', KEYS[1 + (typeIndex - 1) * stateCount + state])
    total = total + counts[state]
  end
  found[typeIndex] = counts
  if total == 0 then redis.call('SREM', KEYS[1], name) end
end
return found`;

/**
 * Finds the id with the lowest order in each index. That is either the index's first id, or the first of its ids that
 * are set aside (see `SET_ASIDE_OFFSET`).
 * KEYS   the indexes
 * Reply  for each index, the id, or '' if the index is empty
 */
export const OLDEST = `
local found = {}
for i, index in ipairs(KEYS) do
  local first = redis.call('ZRANGE', index, 0, 0, 'WITHSCORES')
  local aside = redis.call('ZRANGEBYSCORE', index, '${SET_ASIDE_OFFSET}', '+inf', 'WITHSCORES', 'LIMIT', 0, 1)
  found[i] = aside[1] and aside[2] - ${SET_ASIDE_OFFSET} < tonumber(first[2]) and aside[1] or first[1] or ''
end
return found`;

/** The start of the due set's members for the entries of workers. */
const WORKER_MEMBER = dueMemberOfEntry({ table: TABLES.workers, key: '' });

/**
 * Takes the members of the due set that are due, and holds them back from other callers by raising their scores.
 * KEYS   the due set
 * ARGV   the present time; the end of the hold; the most members to take
 * Reply  the members taken; the next due time, if there is one
 *
 * The next due time ignores the entries of workers. Each heartbeat postpones its worker's entry, so an idle process
 * would keep waking for entries that are no longer due. Workers watch each other's entries themselves.
 */
export const TAKE_DUE = `
local members = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', ARGV[1], 'LIMIT', 0, ARGV[3])
if #members > 0 then
  -- A full Redis allows a script whose first write removes. Retention needs this script in order to make room.
  redis.call('ZREM', KEYS[1], unpack(members))
  local held = {}
  for i, member in ipairs(members) do held[2 * i - 1], held[2 * i] = ARGV[2], member end
  redis.call('ZADD', KEYS[1], unpack(held))
end
-- The search for the next due time gives up after 100 pages, and then returns a worker's due time after all.
for from = 0, 1980, 20 do
  local page = redis.call('ZRANGE', KEYS[1], from, from + 19, 'WITHSCORES')
  for i = 1, #page, 2 do
    local isWorker = string.sub(page[i], 1, ${WORKER_MEMBER.length}) == '${WORKER_MEMBER}'
    if not isWorker or from == 1980 then return { members, page[i + 1] } end
  end
  if #page < 40 then break end
end
return { members }`;

/**
 * Sets a marker, which wakes one process that blocks on it.
 * KEYS   the marker
 */
export const MARK = `
-- Deleting first lets the script write on a Redis that is full.
redis.call('DEL', KEYS[1])
redis.call('ZADD', KEYS[1], '0', '0')
redis.call('PEXPIRE', KEYS[1], '${MARKER_TTL_MS}')`;

/**
 * Makes the commit scripts publish every change of a task on one more channel, for a limited time.
 * KEYS   the key `watched`, which holds the channel's name
 * ARGV   the channel; the time in milliseconds
 */
export const WATCH = `
-- Deleting first lets the script write on a Redis that is full.
redis.call('DEL', KEYS[1])
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])`;
