// The part of the claim script that makes a type's groups take turns, as `group-turns.ts` does in TypeScript. It stands
// inside `redis-limits-script.ts` and uses its locals. `redis-groups.ts` describes the members that it reads.
//
// It works in three steps. It lists candidates in the order of their turns, from the members alone. It then reads their
// records in one call and offers them to `chooseTasks`, which takes some from the front. At last it moves the line on
// for those that were taken. The first two steps write only what holds whether or not the claim is made.

import { MAX_PRIORITY } from '../model/limits.js';
import { BODY_START, ORDER_DIGITS } from './redis-format.js';
import { GROUP_FUNCTIONS, TURNS_PER_LEVEL } from './redis-groups-script.js';
import { RANK_DIGITS } from './redis-groups.js';
import { REVISION_LENGTH } from './store.js';

/** A claim unparks at most this many groups, and passes over at most this many, so that it stays short. */
const MAX_PASSED = 300;
/**
 * A parked group's score is a time plus a generation times this number. A change of the type's limits for groups begins
 * a new generation, which makes all groups of the older ones due without a write for each.
 */
const GENERATION = 2 ** 43;
const AUDIT_MS = 1000;
const AUDITED_AT_ONCE = 100;
/** Even if the rate limit allows no start, this many candidates are listed, because some may be resumed. */
const MIN_CANDIDATES = 8;

/** The functions that read what each group may do, and that park and unpark groups. */
const GROUP_LIMIT_FUNCTIONS = String.raw`
local groups, defaults = openGroups(groupKeys), limits.groups or EMPTY
local hasSettings, hasHolds = call('EXISTS', settingsTable) == 1, call('EXISTS', holdsTable) == 1
local isUnlimited = not (limits.groups or hold.ungrouped or hasSettings or hasHolds)
local allowances, unlimited = {}, { room = huge, starts = huge, weight = 1, taken = 0, started = 0 }

local function allowanceOfGroup(name)
  if allowances[name] then return allowances[name] end
  local field = name .. '\0' .. claim.type
  local settings = hasSettings and valueOf(call('HMGET', settingsTable, field)[1]) or EMPTY
  local concurrency, rateLimit = settings.concurrency or defaults.concurrency, settings.rateLimit or defaults.rateLimit
  local allowance = { room = 0, starts = huge }
  if not settings.paused then
    local heldUntil = name == '' and hold.ungrouped or hasHolds and valueOf(call('HMGET', holdsTable, field)[1])
    local running = concurrency and
      (name == '' and call('ZCARD', claim.running) - call('ZCARD', groups.running) or countMembers(groups.running, name))
    local windowEntry = rateLimit and call('HMGET', windowsTable, field)[1]
    allowance = allowanceOf(concurrency, rateLimit, heldUntil, running and math.max(0, running), windowEntry)
  end
  allowance.field, allowance.weight, allowance.taken, allowance.started = field, settings.weight or 1, 0, 0
  allowances[name] = allowance
  return allowance
end

-- A process of release 0.1.0 can end a running task without removing its member, which would hold its group's place
-- for good. So a few members are compared with the running index from time to time.
local function auditRunning(from)
  local members = call('ZRANGE', groups.running, from, from + ${AUDITED_AT_ONCE - 1})
  for _, member in ipairs(members) do
    local name = groupOf(member)
    if not call('ZSCORE', claim.running, sub(member, #name + 2)) then
      call('ZREM', groups.running, member)
      call('ZADD', groups.parked, 'XX', '0', name)
    end
  end
  local nextFrom = #members < ${AUDITED_AT_ONCE} and 0 or from + ${AUDITED_AT_ONCE}
  call('HSET', groups.state, 'auditAt', time + ${AUDIT_MS}, 'auditFrom', nextFrom)
end

-- Puts the parked groups that are due back into the line. Returns the score from which this generation's times count.
local function unparkDue()
  local rate = defaults.rateLimit or EMPTY
  local limitsText = limits.groups and cjson.encode({ defaults.concurrency or 0, rate.max or 0, rate.perMs or 0 })
  local state = call('HMGET', groups.state, 'limits', 'generation', 'auditAt', 'auditFrom')
  local generation = tonumber(state[2] or 0)
  if (state[1] or '') ~= (limitsText or '') then
    generation = generation + 1
    call('HSET', groups.state, 'limits', limitsText or '', 'generation', generation)
  end
  if time >= tonumber(state[3] or 0) then auditRunning(tonumber(state[4] or 0)) end
  local base = generation * ${GENERATION}
  local due = call('ZRANGEBYSCORE', groups.parked, '-inf', base + time, 'LIMIT', '0', '${MAX_PASSED}')
  callWithAll('ZREM', groups.parked, due)
  addFirstLanes(groups, due)
  return base
end
`;

/** The functions that list the candidates. A lane is a table here, with its `name` and the `members` read so far. */
const CANDIDATE_FUNCTIONS = String.raw`
local find, RESUMED = string.find, string.byte('r')
-- For each candidate: its member, its lane, and how much of its turn the lane has used with it. That is 0 at the end of
-- the turn, and -1 if the lane has no further task.
local wanted = math.max(0, math.min(max, room, math.max(starts, ${MIN_CANDIDATES}))) + 1
local members, memberLanes, usedAfter, count = preallocate(wanted), preallocate(wanted), preallocate(wanted), 0
local passed, isCutShort, parkedBase = 0, false, 0
-- With only one group to take from, there are no turns.
local hasTurns = claim.hasGroups and not claim.only

local function newLane(name, listed)
  local group = sub(name, 1, -${RANK_DIGITS + 2})
  -- A lane without a group that has no members listed is empty.
  return {
    name = name, group = group, allowance = isUnlimited and unlimited or allowanceOfGroup(group),
    members = listed or EMPTY, at = 1,
    isComplete = listed ~= nil or group == '', used = 0, lastTaken = 0,
  }
end

-- Returns the lane's next member. If that takes a read, it reads 'size' members and one more, to tell if any is left.
local function peek(lane, size)
  local member = lane.members[lane.at]
  if member or lane.isComplete then return member end
  local last, name = lane.members[lane.at - 1], lane.name
  local page = call('ZRANGE', groups.ready, last and '(' .. last or '[' .. name, '+', 'BYLEX',
    'LIMIT', '0', size == 1 and '2' or size + 1)
  lane.members, lane.at, lane.isComplete = page, 1, #page <= size
  -- The page may run on into other lanes. The group's next lane must be in the line before this lane leaves it.
  local nextMember
  while #page > 0 and find(page[#page], name, 1, true) ~= 1 do
    nextMember, lane.isComplete = table.remove(page), true
  end
  if nextMember and groupOf(nextMember) == lane.group then sendToBack(groups, { laneOf(nextMember) }, 'NX') end
  return page[1]
end

-- Gives a lane one turn. Returns 'again' if it can have another, and 'gone' if it has left the line.
local function takeTurn(lane, share)
  local allowance = lane.allowance
  local size = allowance.weight > share and math.min(allowance.weight, wanted - count) or share
  repeat
    local member = peek(lane, size)
    local isResumed = member and allowance.window and string.byte(member, #lane.name + ${ORDER_DIGITS + 1}) == RESUMED
    if not member or allowance.taken >= allowance.room or (allowance.started >= allowance.starts and not isResumed) then
      local retryAt = member and (liftedAt(allowance, allowance.started) or huge)
      if member then groupsRetryAt = math.min(groupsRetryAt or huge, retryAt) end
      if member and allowance.taken > 0 then isCutShort = true end
      if (member and allowance.taken > 0) or not hasTurns then return end
      passed = passed + 1
      removeLanes(groups, { lane.name })
      -- The tasks without a group are not parked, because the next claim adds their lane again.
      if member and lane.group ~= '' then
        call('ZADD', groups.parked, parkedBase + math.min(retryAt, ${GENERATION - 1}), lane.group)
      end
      return 'gone'
    end
    allowance.taken, allowance.started = allowance.taken + 1, allowance.started + (isResumed and 0 or 1)
    count, lane.at, lane.used = count + 1, lane.at + 1, lane.used + 1 < allowance.weight and lane.used + 1 or 0
    local isLast = not (lane.members[lane.at] or peek(lane, size))
    members[count], memberLanes[count], usedAfter[count] = member, lane, isLast and -1 or lane.used
    if isLast then return end
  until lane.used == 0 or count == wanted
  return 'again'
end

-- Lists the candidates of one priority. 'listed' has the members of the lanes without a group, by lane.
local function listLevel(level, listed)
  local active, kept = preallocate(wanted), 0
  repeat
    local size = wanted - count + passed
    local names = call('ZRANGEBYSCORE', groups.line, level, level + ${TURNS_PER_LEVEL - 1}, 'LIMIT', kept, size)
    local used = hasSettings and #names > 0 and call('HMGET', groups.state, unpack(names)) or EMPTY
    local share = math.ceil((wanted - count) / (#active + #names))
    for i = 1, #names do
      if count == wanted or passed >= ${MAX_PASSED} then return end
      local lane = newLane(names[i], listed[names[i]])
      if used[i] then lane.used = tonumber(used[i]) end
      local outcome = takeTurn(lane, share)
      if outcome == 'again' then active[#active + 1] = lane end
      if outcome ~= 'gone' then kept = kept + 1 end
    end
  until #names < size or count == wanted
  while #active > 0 and count < wanted do
    local stillActive, share = {}, math.ceil((wanted - count) / #active)
    for _, lane in ipairs(active) do
      if count < wanted and takeTurn(lane, share) == 'again' then stillActive[#stillActive + 1] = lane end
    end
    active = stillActive
  end
end

-- Lists the first ready tasks that the queued index gives, as members. Returns their lanes in order, the members by
-- lane, and the reason if the scan has stopped early.
local function listQueued()
  local names, listed, size = {}, {}, 0
  local ending = offerQueued(claim, function(id, order, task)
    local group = task.others.group and exactGroupOf(task.body) or ''
    local name = group .. '\0' .. format('%0${RANK_DIGITS}d', ${MAX_PRIORITY} - (task.others.priority or 0))
    if not listed[name] then names[#names + 1], listed[name] = name, {} end
    table.insert(listed[name], name .. order .. (task.startedAfter and 'r' or 's') .. id)
    size = size + 1
    return size > wanted
  end, function() return wanted - size end)
  return names, listed, ending
end

-- Returns 'more' if there may be further candidates.
local function listCandidates()
  local names, listed, ending = listQueued()
  if not hasTurns then
    for _, name in ipairs(names) do
      local lane = newLane(name, listed[name])
      while count < wanted and takeTurn(lane, 1) == 'again' do end
    end
    return ending or count == wanted and 'more'
  end
  parkedBase = unparkDue()
  sendToBack(groups, names, 'NX')
  local from = '-inf'
  while count < wanted and passed < ${MAX_PASSED} do
    local first = call('ZRANGEBYSCORE', groups.line, from, '+inf', 'LIMIT', '0', '1')[1]
    if not first then
      local parked = call('ZRANGE', groups.parked, '0', '0', 'WITHSCORES')[2]
      local retryAt = parked and parked - parkedBase
      if not retryAt then return ending end
      groupsRetryAt = math.min(groupsRetryAt or huge, retryAt < ${GENERATION - 1} and retryAt or huge)
      return ending or retryAt <= time and 'more'
    end
    listLevel(levelOf(first), listed)
    from = levelOf(first) + ${TURNS_PER_LEVEL}
  end
  return 'more'
end
`;

/** Defines `offerInTurns`, which `chooseTasks` takes in the place of `offerQueued`, and `writeTurns`. */
export const TURN_FUNCTIONS = String.raw`${GROUP_FUNCTIONS}
-- Returns the group of a record. Only the halves of surrogate pairs are masked here, which no group's name holds.
local function exactGroupOf(body)
  return cjson.decode((gsub(gsub(body, '\\\\', '\\u005c'), '\\ud', '\\u0')))[10].group
end
${GROUP_LIMIT_FUNCTIONS}${CANDIDATE_FUNCTIONS}
-- For each task that the claim has taken, the number of its candidate.
local chosen = preallocate(wanted)

-- Works as 'readRecord' does. New tasks that have nothing but a group differ only in its name, which ends their bodies.
-- For those it returns a body that stops before the name, so that they too are parsed and rebuilt only once.
local lastStart, lastShared
local function readGroupedRecord(record, group)
  local start = record and sub(record, ${BODY_START + 1}, -#group - 4)
  if start ~= lastStart then
    local created, tail = match(start or '', '^1,([^,]+),0,null,null,null(,null,null,{"group":")$', claim.stateAt)
    lastStart, lastShared = start, created and
      { body = start, created = created, attempts = 0, history = '', tail = tail, others = EMPTY, lacksName = true }
  end
  if lastShared then return sub(record, ${REVISION_LENGTH + 1}, ${BODY_START}), lastShared end
  return readRecord(claim, record)
end

-- Removes a member whose record is not a ready task of its group. If a process of release 0.1.0 has dropped the group
-- from the record, the task goes on without one.
local function dropMember(member, id, order, task)
  call('ZREM', groups.ready, member)
  if not task or task.lacksName or task.others.group then return end
  if task.others.priority then call('ZADD', claim.priorities, -task.others.priority, order .. id)
  else call('ZADD', claim.queued, 'XX', order, id) end
end

local function offerInTurns(_, consider)
  expectType(groups.running, 'zset')
  local ending = listCandidates()
  local ids = preallocate(count)
  for i = 1, count do ids[i] = sub(members[i], #memberLanes[i].name + ${ORDER_DIGITS + 2}) end
  local found = count > 0 and call('HMGET', records, unpack(ids))
  local groupNames, taken = preallocate(count), 0
  claim.groupNames = groupNames
  for i = 1, count do
    local lane = memberLanes[i]
    local order, task = readGroupedRecord(found[i], lane.group)
    local isSame = task and order == sub(members[i], #lane.name + 1, #lane.name + ${ORDER_DIGITS})
    if isSame and (task.lacksName or task.others.group or lane.group == '') then
      if not consider(ids[i], order, task) then
        taken = taken + 1
        chosen[taken], groupNames[taken] = i, lane.group
      end
    else
      dropMember(members[i], ids[i], order, task)
      ending = 'more'
    end
  end
  return ending, isCutShort
end

local function writeTurns()
  local ids, n, startsByAllowance = claim.ids, 0, {}
  local taken, runningArgs = preallocate(#ids), preallocate(2 * #ids)
  for k = 1, #ids do
    local id, lane = ids[k], memberLanes[chosen[k]]
    lane.lastTaken = chosen[k]
    if lane.group ~= '' then
      n = n + 1
      taken[n], runningArgs[2 * n - 1], runningArgs[2 * n] = members[chosen[k]], '0', lane.group .. '\0' .. id
    end
    if lane.allowance.window and not claim.tasks[k].startedAfter then
      startsByAllowance[lane.allowance] = (startsByAllowance[lane.allowance] or 0) + 1
    end
  end
  for allowance, starts in pairs(startsByAllowance) do countStarts(allowance, starts, windowsTable, allowance.field) end
  if n > 0 then
    call('ZREM', groups.ready, unpack(taken))
    addToSortedSet(groups.running, runningArgs)
  end
  if not claim.hasGroups or dropIfEmpty(groups) or claim.only then return end

  local emptied, served = {}, preallocate(#ids)
  for k = 1, #ids do
    local i = chosen[k]
    local lane = memberLanes[i]
    local isLast, usedInTheEnd = lane.lastTaken == i, usedAfter[lane.lastTaken]
    -- A lane goes to the back at the end of its last whole turn.
    if usedAfter[i] == 0 and (isLast or usedInTheEnd > 0) then served[#served + 1] = lane.name end
    if isLast and usedInTheEnd < 0 then emptied[#emptied + 1] = lane.name end
  end
  if hasSettings then
    callWithAll('HDEL', groups.state, served)
    for k = 1, #ids do
      local lane, used = memberLanes[chosen[k]], usedAfter[chosen[k]]
      if used > 0 and lane.lastTaken == chosen[k] then call('HSET', groups.state, lane.name, used) end
    end
  end
  removeLanes(groups, emptied)
  sendToBack(groups, served)
end
`;
