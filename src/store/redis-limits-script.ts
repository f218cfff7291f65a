// The part of the claim script that applies a type's limits, as `claim-limits.ts` does in TypeScript. It is the body of
// `planLimitedClaim` in `redis-claim-script.ts`, and so runs only for a type that has limits, a hold or groups.
//
// An *allowance* is a table with `room` and `starts`: how many more tasks one limit lets run, and lets start.

import { dueMemberOfEntry } from './redis-format.js';
import { TURN_FUNCTIONS } from './redis-turns-script.js';
import { TABLES } from './tables.js';
import { RESERVING_MS, RESERVING_PERIOD_MS, WAITING_RENEWAL_MS, WINDOW_KEPT_MS } from './type-limits.js';

const ALLOWANCE_FUNCTIONS = String.raw`
local huge, time = math.huge, serverTime()

-- Returns the value of an entry, which follows its revision, its due time and a colon.
local function valueOf(entry) return entry and cjson.decode(sub(entry, string.find(entry, ':', 1, true) + 1)) end

-- 'running' is needed only if there is a concurrency limit, and 'windowEntry' only if there is a rate limit.
local function allowanceOf(concurrency, rateLimit, heldUntil, running, windowEntry)
  if heldUntil and heldUntil > time then return { room = 0, starts = huge, heldUntil = heldUntil } end
  local allowance = { room = concurrency and concurrency - running or huge, starts = huge }
  if not rateLimit then return allowance end
  local window = valueOf(windowEntry)
  if not window or time >= window.startedAt + rateLimit.perMs then
    window = { startedAt = time, claimedAt = now, used = 0 }
  end
  allowance.window, allowance.starts = window, rateLimit.max - window.used
  allowance.endsAt = window.startedAt + rateLimit.perMs
  return allowance
end

-- Returns the time at which a limit that has stopped the claim after 'starts' starts is lifted, if time alone lifts it.
local function liftedAt(allowance, starts)
  return allowance.heldUntil or starts >= allowance.starts and allowance.endsAt
end

-- Counts starts in a window. The windows that are not in the table of limits are deleted after their end.
local function countStarts(allowance, starts, hash, field)
  local window = allowance.window
  if not window or starts == 0 then return end
  local value =
    format('{"startedAt":%.0f,"claimedAt":%.0f,"used":%.0f}', window.startedAt, window.claimedAt, window.used + starts)
  local due = hash == limitsTable and '' or format('%.0f', allowance.endsAt + ${WINDOW_KEPT_MS})
  call('HSET', hash, field, claimRevision .. due .. ':' .. value)
  if due ~= '' then call('ZADD', dueSet, due, '${dueMemberOfEntry({ table: TABLES.windows, key: '' })}' .. field) end
end
`;

const SHARED_LIMIT_FUNCTIONS = String.raw`
local function isLive(place) return place and place['until'] > time end
local lastPosition = 0

-- Returns the allowance of a named limit. 'peers' has the keys of its types, and 'place' is this type's place in line.
local function sharedAllowanceOf(limit, peers, place)
  local position = isLive(place) and place.position or huge
  local running, reserved, first, firstPosition = 0, 0, nil, huge
  for _, name in ipairs(limit.types) do
    if limit.concurrency then running = running + call('ZCARD', peers[name].running) end
    local other = name ~= claim.type and valueOf(call('HMGET', limitsTable, 'waiting:' .. name)[1])
    if isLive(other) then
      lastPosition = math.max(lastPosition, other.position)
      if other.limit ~= limit.name then reserved = reserved + (other.reserves and other.position < position and 1 or 0)
      elseif other.position < firstPosition then first, firstPosition = peers[name], other.position end
    end
  end
  local windowEntry = limit.rateLimit and call('HMGET', windowsTable, limit.name)[1]
  local allowance = allowanceOf(limit.concurrency, limit.rateLimit, nil, running, windowEntry)
  local room, starts = allowance.room, allowance.starts
  allowance.name, allowance.first = limit.name, first
  -- The limit's room is left to a type that has waited longer.
  allowance.yields = room > 0 and starts > 0 and firstPosition < position
  if allowance.yields then allowance.room = 0
  elseif reserved > 0 and starts > 0 then allowance.room = math.min(room, starts) - reserved end
  return allowance
end

-- Moves the type in the line for a named limit, and wakes the types whose turn may have come.
local function updatePlace(shared, place, awaited, isTimed, retryAt)
  local keepsPlace = #claim.ids == 0 and isLive(place)
  local since = keepsPlace and place.since or time
  local reserves = not isTimed and (time - since) % ${RESERVING_PERIOD_MS} < ${RESERVING_MS}
  if awaited then
    local value = { limit = awaited.name, since = since, reserves = reserves, ['until'] = retryAt + ${WAITING_RENEWAL_MS} }
    value.position = keepsPlace and place.position or lastPosition + 1
    call('HSET', limitsTable, 'waiting:' .. claim.type, claimRevision .. ':' .. cjson.encode(value))
  elseif place then
    call('HDEL', limitsTable, 'waiting:' .. claim.type)
  end
  local hasMoved = place and not (keepsPlace and awaited and place.limit == awaited.name and place.reserves == reserves)
  for _, each in ipairs(shared) do
    if each.first and (each.yields or hasMoved) then setMarker(each.first.marker) end
  end
end
`;

/**
 * Sets `claim.stop`, chooses the tasks, and leaves the writes that the limits need in `claim.finish`.
 *
 * `entries` are the type's `limits`, `pause`, `window` and `hold`. `moreKeys` is nil, or [the type's group keys, the
 * tables `groups`, `holds` and `windows`, and for each other type of its named limits [name, running index, marker]].
 * If the claim needs keys that are not declared, it stops with `keys` and names those other types.
 */
export const PLAN_LIMITED_CLAIM = String.raw`
local groupKeys, settingsTable, holdsTable, windowsTable, peerKeys = unpack(moreKeys or EMPTY)
if moreKeys then settingsTable, holdsTable, windowsTable = KEYS[settingsTable], KEYS[holdsTable], KEYS[windowsTable] end
${ALLOWANCE_FUNCTIONS}${SHARED_LIMIT_FUNCTIONS}
local limits, hold = valueOf(entries[1]) or EMPTY, valueOf(entries[4]) or EMPTY
local usesGroups = claim.hasGroups or limits.groups or hold.ungrouped

local peers, lacksKeys = { [claim.type] = claim }, (usesGroups or limits.shared) and not moreKeys
for _, peer in ipairs(peerKeys or EMPTY) do peers[peer[1]] = { running = KEYS[peer[2]], marker = KEYS[peer[3]] } end
local allTypes = {}
for _, limit in ipairs(limits.shared or EMPTY) do
  for _, name in ipairs(limit.types) do allTypes[#allTypes + 1], lacksKeys = name, lacksKeys or not peers[name] end
end
if lacksKeys then
  claim.stop, claim.detail = 'keys', allTypes
  return
end

local running = limits.concurrency and call('ZCARD', claim.running)
local own = allowanceOf(limits.concurrency, limits.rateLimit, hold.type, running, entries[3])
local place = limits.shared and valueOf(call('HMGET', limitsTable, 'waiting:' .. claim.type)[1])
local shared, room, starts = {}, own.room, own.starts
for i, limit in ipairs(limits.shared or EMPTY) do
  shared[i] = sharedAllowanceOf(limit, peers, place)
  room, starts = math.min(room, shared[i].room), math.min(starts, shared[i].starts)
end
if moreKeys then expectType(dueSet, 'zset') end

local offer, finishTurns, groupsRetryAt = offerQueued, nil, nil
if not claim.hasTasks then offer = function() end
elseif entries[2] then offer = function() return 'paused' end
elseif limits.ceded then offer = function() return 'ceded' end
elseif usesGroups then
${TURN_FUNCTIONS}
  offer, finishTurns = offerInTurns, writeTurns
end
local stop, isAtLimit = chooseTasks(claim, max, multipleOf, room, starts, offer)

local started = 0
for i = 1, #claim.ids do started = started + (claim.tasks[i].startedAfter and 0 or 1) end
local awaited, retryAt
if isAtLimit then
  local function isUsedUp(allowance) return #claim.ids >= allowance.room or started >= allowance.starts end
  for i = #shared, 1, -1 do if isUsedUp(shared[i]) and not isUsedUp(own) then awaited = shared[i] end end
  retryAt = liftedAt(awaited or own, started) or awaited and time + ${WAITING_RENEWAL_MS}
elseif stop == 'empty' and groupsRetryAt then
  stop, retryAt = 'limited', groupsRetryAt < huge and groupsRetryAt
end
claim.stop = stop
if retryAt then claim.detail = { math.max(1, retryAt - time) } end

function claim.finish()
  countStarts(own, started, limitsTable, 'window:' .. claim.type)
  for _, each in ipairs(shared) do countStarts(each, started, windowsTable, each.name) end
  if limits.shared then updatePlace(shared, place, awaited, awaited and liftedAt(awaited, started), retryAt) end
  if finishTurns then finishTurns() end
end
`;
