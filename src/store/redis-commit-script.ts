// The Lua script that applies a commit on Redis, and the Lua functions that all committing scripts share.
// `redis-commit.ts` builds the script's keys and arguments, and `redis-format.ts` describes the text that it stores.

import { MAX_NAME_BYTES } from '../model/limits.js';
import { ORDER_DIGITS } from './redis-format.js';
import { APPLY_GROUP_WRITES } from './redis-groups-script.js';
import { REVISION_LENGTH } from './store.js';
import { FOR_WORKERS } from './topics.js';

/**
 * How long a receipt lasts. A *receipt* is a key that holds the serial number of an applied commit, so that the
 * commit is not applied twice if it is sent again. It must outlast every resend, even by a process that was frozen.
 */
export const RECEIPT_TTL_MS = 600_000;
/**
 * How long a marker lasts if no worker takes it. A *marker* is a key that idle workers block on. Its expiry loses no
 * task, because a worker looks for tasks when it starts.
 */
export const MARKER_TTL_MS = 10_000;

/** How the body of a success ends after the name of its group, if the notice gives that name apart. */
const AFTER_GROUP_NAME = '"},true]';

/** The script's reply if a record or entry does not have the expected revision. Nothing was written. */
export const CONFLICT = 0;
export const APPLIED = 1;
/** The script's reply if an earlier call, whose reply was lost, has applied the commit. */
export const APPLIED_BEFORE = 2;

/**
 * The start of every script that commits.
 * KEYS[1]  the commit's receipt
 * KEYS[2]  the key `watched`, which may name a channel that gets a copy of every task's notices
 */
export const SCRIPT_PRELUDE = `
local call, sub, concat = redis.call, string.sub, table.concat
local EMPTY = {}
local lastSerial, watchChannel = unpack(call('MGET', KEYS[1], KEYS[2]))

-- Returns an empty list with room for 'length' items. Growing a list step by step costs as much as filling it.
local function preallocate(length) return { unpack(EMPTY, 1, length) } end

-- Adds pairs of a score and a member to a sorted set. Redis keeps a small sorted set as a flat list, which it walks
-- twice for each new member. So before a large addition, one long member is added to turn the set into a skip list.
local function addToSortedSet(key, scoresAndMembers)
  local longMember = #scoresAndMembers > 40 and call('ZCARD', key) <= 128 and string.rep('-', ${MAX_NAME_BYTES + 32})
  if longMember then call('ZADD', key, 0, longMember) end
  call('ZADD', key, unpack(scoresAndMembers))
  if longMember then call('ZREM', key, longMember) end
end

-- Wakes one worker that blocks on the marker. A failure must not fail the commit, and workers also poll.
local function setMarker(marker)
  if redis.pcall('ZADD', marker, '0', '0') == 1 then call('PEXPIRE', marker, '${MARKER_TTL_MS}') end
end

-- Publishes a notice. A failure must not fail the commit, and waiters also poll.
-- There is a 'watchChannel' only while a process watches all tasks and is not allowed to subscribe to a pattern.
local function publish(channel, notice)
  redis.pcall('PUBLISH', channel, notice)
  if watchChannel and sub(channel, -${FOR_WORKERS.length + 1}) ~= ':${FOR_WORKERS}' then
    redis.pcall('PUBLISH', watchChannel, notice)
  end
end
`;

/**
 * Compares a commit's revisions, applies its writes and publishes its notices. This is the first part of both
 * `COMMIT` and `COMMIT_AND_CLAIM`.
 *
 * Redis does not undo a script's writes, so everything that can fail comes before the first write. Lists arrive as
 * JSON, which costs Node a third of what separate arguments would. Lua hashes every byte of every string that it
 * gets, so the commonest write, a success, is not sent twice: the script builds it from its notice.
 *
 * KEYS     the two keys of `SCRIPT_PRELUDE`, the hash of records, and then every other key that the script touches
 * ARGV[1]  the plan, as a JSON array of the following. The plan names each key by its index in KEYS.
 *   revision        the commit's revision
 *   serial          the commit's serial number, for its receipt
 *   grows           whether a full Redis should refuse the commit
 *   revisionChecks  a list of [hash, the expected revisions as one string, fields]. Dashes stand for an absent field.
 *   typeChecks      key, Redis type, key, Redis type, … for the written keys that no revision check reads
 *   successes       a list of [the running index, the succeeded index, the outputs, the due set, the due time, the
 *                   expected revisions as one string, the number of notices that hold these records]
 *   commands        name, key, arguments, name, key, arguments, …
 *   channels        the channel of each notice
 *   markers         the markers to set
 *   limitedMarkers  a list of [the table of limits, a type's field in it, the type's marker]. The marker is set only
 *                   if the field exists.
 *   rareWrites      false, or these three lists:
 *     largeFields     [hash, field] for each large value, which follows as an argument of its own
 *     touched         [id, channel or ''] for each record that changes only in its revision
 *     shrunkTypes     [the set of types, a type, its indexes] for each type that has lost a record. The type is
 *                     removed from the set if all its indexes are gone.
 *   groupWrites     false, or the changes to the turns of groups (see `APPLY_GROUP_WRITES`)
 *   claimRequest    false, or the claim (see `COMMIT_AND_CLAIM`)
 * ARGV[2…] a notice for each channel, those of the successes first, and then the large values
 * Reply    `CONFLICT` or `APPLIED_BEFORE`. If it applies the commit, it goes on to the code that is appended to it.
 */
export const APPLY_COMMIT = `${SCRIPT_PRELUDE}
local revision, serial, grows, revisionChecks, typeChecks, successes, commands, channels, markers, limitedMarkers,
  rareWrites, groupWrites, claimRequest = unpack(cjson.decode(ARGV[1]))
local records, hasRightType = KEYS[3], {}

-- Raises an error if the key exists with another Redis type, on which a later write would fail.
local function expectType(key, kind)
  if hasRightType[key] then return end
  local found = call('TYPE', key).ok
  if found ~= kind and found ~= 'none' then error('WRONGTYPE ' .. key .. ' is not a ' .. kind, 0) end
  hasRightType[key] = true
end

-- Returns whether the fields of a hash have the expected revisions. Each stored value starts with its revision.
local function hasRevisions(hash, expected, fields)
  local found = call('HMGET', hash, unpack(fields))
  for i = 1, #found do
    found[i] = found[i] and sub(found[i], 1, ${REVISION_LENGTH}) or '${'-'.repeat(REVISION_LENGTH)}'
  end
  return concat(found) == expected
end

-- The first step only reads. It finds out whether the commit can be applied.
if tonumber(lastSerial or 0) >= serial then return ${APPLIED_BEFORE} end
for i = 1, #revisionChecks do
  local check = revisionChecks[i]
  if not hasRevisions(KEYS[check[1]], check[2], check[3]) then return ${CONFLICT} end
end
-- Each batch of successes is read from its notices, and turned into the arguments of the commands that write it.
local argument = 1
for _, batch in ipairs(successes) do
  local size, count = #batch[6] / ${REVISION_LENGTH}, 0
  local ids, recordArgs, outputArgs, indexArgs =
    preallocate(size), preallocate(2 * size), preallocate(2 * size), preallocate(2 * size)
  for _ = 1, batch[7] do
    argument = argument + 1
    local notice = cjson.decode(ARGV[argument])
    for at = 2, #notice do
      local body, orderBase, orderDigits, groupIds, outputs, names = unpack(notice[at])
      if names then body = sub(body, 1, -${AFTER_GROUP_NAME.length + 1}) end
      for i = 1, #groupIds do
        local id, order = groupIds[i], orderBase .. orderDigits[i]
        count = count + 1
        local even = 2 * count
        ids[count], recordArgs[even - 1], outputArgs[even - 1], indexArgs[even - 1] = id, id, id, order
        recordArgs[even] =
          names and revision .. order .. body .. names[i] .. '${AFTER_GROUP_NAME}' or revision .. order .. body
        outputArgs[even], indexArgs[even] = outputs[i], id
      end
    end
  end
  if not hasRevisions(records, batch[6], ids) then return ${CONFLICT} end
  batch.ids, batch.recordArgs, batch.outputArgs, batch.indexArgs = ids, recordArgs, outputArgs, indexArgs
end
for i = 1, #typeChecks, 2 do expectType(KEYS[typeChecks[i]], typeChecks[i + 1]) end

-- The second step writes. A full Redis judges a script by its first write: it refuses a script that starts with SET,
-- and allows every write of a script that starts with DEL. Only a commit that adds new work should be refused.
if not grows then call('DEL', KEYS[1]) end
call('SET', KEYS[1], serial, 'PX', '${RECEIPT_TTL_MS}')
for _, batch in ipairs(successes) do
  local args, dueAt = batch.indexArgs, batch[5]
  call('HSET', records, unpack(batch.recordArgs))
  call('HSET', KEYS[batch[3]], unpack(batch.outputArgs))
  call('ZREM', KEYS[batch[1]], unpack(batch.ids))
  addToSortedSet(KEYS[batch[2]], args)
  -- The list is reused for the due set, where the score is the due time and the member is the order and the id.
  for i = 2, #args, 2 do args[i - 1], args[i] = dueAt, args[i - 1] .. args[i] end
  addToSortedSet(KEYS[batch[4]], args)
end
for i = 1, #commands, 3 do
  local name, key = commands[i], KEYS[commands[i + 1]]
  if name == 'ZADD' then addToSortedSet(key, commands[i + 2]) else call(name, key, unpack(commands[i + 2])) end
end
if rareWrites then
  local largeFields, touched, shrunkTypes = unpack(rareWrites)
  for i, target in ipairs(largeFields) do call('HSET', KEYS[target[1]], target[2], ARGV[1 + #channels + i]) end
  -- The body of a touched record was not sent, so the new record and its notice are built from the stored one.
  for _, touch in ipairs(touched) do
    local orderAndBody = sub(call('HMGET', records, touch[1])[1], ${REVISION_LENGTH + 1})
    call('HSET', records, touch[1], revision .. orderAndBody)
    if touch[2] ~= '' then
      local orderBase, orderDigits =
        sub(orderAndBody, 1, ${ORDER_DIGITS - 3}), sub(orderAndBody, ${ORDER_DIGITS - 2}, ${ORDER_DIGITS})
      local group = { sub(orderAndBody, ${ORDER_DIGITS + 1}), orderBase, { orderDigits }, { touch[1] }, { 0 } }
      publish(touch[2], cjson.encode({ revision, group }))
    end
  end
  for _, shrunk in ipairs(shrunkTypes) do
    local indexes = shrunk[3]
    for i = 1, #indexes do indexes[i] = KEYS[indexes[i]] end
    if call('EXISTS', unpack(indexes)) == 0 then redis.pcall('SREM', KEYS[shrunk[1]], shrunk[2]) end
  end
end
if groupWrites then ${APPLY_GROUP_WRITES}end

-- The last step publishes the notices and wakes the workers.
for i = 1, #channels do publish(channels[i], ARGV[1 + i]) end
for i = 1, #markers do setMarker(KEYS[markers[i]]) end
for i = 1, #limitedMarkers do
  local limited = limitedMarkers[i]
  if redis.pcall('HEXISTS', KEYS[limited[1]], limited[2]) == 1 then setMarker(KEYS[limited[3]]) end
end
`;

/** Applies a commit that has no claim. Its keys and arguments are those of `APPLY_COMMIT`. */
export const COMMIT = `${APPLY_COMMIT}return ${APPLIED}`;
