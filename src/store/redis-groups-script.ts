// The Lua that keeps the line of a type's lanes in step with its ready tasks. `redis-groups.ts` describes the keys, and
// `redis-turns-script.ts` chooses tasks from them.
//
// The line always holds the first lane of each group that has ready tasks and is not parked. It may lack a group's
// further lanes, which are added when the lane before them runs out. A lane's score is its level, which follows from
// its priority, plus the number of the turn at which it went to the back.

import { MAX_PRIORITY } from '../model/limits.js';
import { ORDER_DIGITS } from './redis-format.js';
import { RANK_DIGITS } from './redis-groups.js';
import { MAX_ARGUMENTS } from './redis-script-call.js';

/** The number of scores in one level. With every priority, a score is still an exact integer in a double. */
export const TURNS_PER_LEVEL = 2 ** 36;
/** `LARGEST_GROUPS` visits this many groups one by one, and then looks at this many evenly spaced tasks. */
const SAMPLES = 1000;
const MAX_LISTED_LANES = 20;

/** The functions that take members apart. */
const MEMBER_FUNCTIONS = String.raw`
local function groupOf(member) return sub(member, 1, string.find(member, '\0', 1, true) - 1) end
local function laneOf(member) return sub(member, 1, string.find(member, '\0', 1, true) + ${RANK_DIGITS}) end

-- Returns the group's first ready member from the bound 'from' on, or its very first.
local function firstMember(ready, group, from)
  return call('ZRANGE', ready, from or '[' .. group .. '\0', '(' .. group .. '\1', 'BYLEX', 'LIMIT', '0', '1')[1]
end

local function countMembers(key, group) return call('ZLEXCOUNT', key, '[' .. group .. '\0', '(' .. group .. '\1') end
`;

/** The functions that both a commit and a claim use. They need the locals of `SCRIPT_PRELUDE`. */
export const GROUP_FUNCTIONS = `${MEMBER_FUNCTIONS}
local function openGroups(at)
  return { ready = KEYS[at[1]], line = KEYS[at[2]], parked = KEYS[at[3]], running = KEYS[at[4]], state = KEYS[at[5]] }
end

local function levelOf(lane)
  local rank = sub(lane, -${RANK_DIGITS})
  return rank == '${MAX_PRIORITY}' and 0 or (rank - ${MAX_PRIORITY}) * ${TURNS_PER_LEVEL}
end

-- Runs a command with a list of any length, in as many calls as that takes.
local function callWithAll(name, key, list, flag)
  for from = 1, #list, ${MAX_ARGUMENTS} do
    local to = math.min(#list, from + ${MAX_ARGUMENTS - 1})
    if flag then call(name, key, flag, unpack(list, from, to)) else call(name, key, unpack(list, from, to)) end
  end
end

-- Gives the lanes places at the back of the line, in their order. With the flag 'NX', a lane that has one keeps it.
local function sendToBack(groups, lanes, flag)
  if #lanes == 0 then return end
  local turn = call('HINCRBY', groups.state, 'turns', #lanes) - #lanes
  if turn + #lanes >= ${TURNS_PER_LEVEL} then
    -- The count starts again whenever the line is empty. This is for a line that has not been empty for weeks.
    local all = call('ZRANGE', groups.line, '0', '-1')
    for i, lane in ipairs(all) do call('ZADD', groups.line, levelOf(lane) + i, lane) end
    turn = #all
    call('HSET', groups.state, 'turns', turn + #lanes)
  end
  local args = preallocate(math.min(2 * #lanes, ${MAX_ARGUMENTS}))
  for i = 1, #lanes do args[2 * i - 1], args[2 * i] = levelOf(lanes[i]) + turn + i, lanes[i] end
  callWithAll('ZADD', groups.line, args, flag)
end

local function removeLanes(groups, lanes)
  callWithAll('ZREM', groups.line, lanes)
  callWithAll('HDEL', groups.state, lanes)
end

-- Makes sure that the first lane of each of these groups is in the line. Returns the groups that have no ready task.
local function addFirstLanes(groups, names)
  local lanes, emptied = {}, {}
  for _, name in ipairs(names) do
    local member = firstMember(groups.ready, name)
    if member then lanes[#lanes + 1] = laneOf(member) else emptied[#emptied + 1] = name end
  end
  sendToBack(groups, lanes, 'NX')
  return emptied
end

-- Deletes all that is kept about turns if no task with a group is ready. Returns whether that is so.
local function dropIfEmpty(groups)
  if call('EXISTS', groups.ready) == 1 then return false end
  call('UNLINK', groups.line, groups.parked, groups.state)
  return true
end
`;

/**
 * The last writes of a commit that changes tasks with a group. The plan's `groupWrites` has for each type [its group
 * keys, the lanes that got a task, the lanes that lost one, the members that leave the running set, false or the
 * marker to set].
 */
export const APPLY_GROUP_WRITES = String.raw`${GROUP_FUNCTIONS}
for _, writes in ipairs(groupWrites) do
  local groups, joined, left, freed, marker = openGroups(writes[1]), unpack(writes, 2)
  callWithAll('ZREM', groups.running, freed)
  if #joined > 0 or not dropIfEmpty(groups) then
    sendToBack(groups, joined, 'NX')
    local emptyLanes, names = {}, {}
    for _, lane in ipairs(left) do
      local member = firstMember(groups.ready, groupOf(lane), '[' .. lane)
      if not member or laneOf(member) ~= lane then emptyLanes[#emptyLanes + 1], names[#names + 1] = lane, groupOf(lane) end
    end
    removeLanes(groups, emptyLanes)
    callWithAll('ZREM', groups.parked, addFirstLanes(groups, names))
    if #freed > 0 and call('EXISTS', groups.parked) == 1 then
      -- A parked group's score is the time at which a claim looks at it again.
      local args = {}
      for i, member in ipairs(freed) do args[2 * i - 1], args[2 * i] = '0', groupOf(member) end
      callWithAll('ZADD', groups.parked, args, 'XX')
    end
    if marker then setMarker(KEYS[marker]) end
  end
end
`;

/**
 * Finds the groups of one type that have the most ready tasks. It keeps no count for each group, which every push and
 * claim would pay for. The members are sorted by group, so evenly spaced members meet every group that is large.
 * KEYS   the type's `ready` and `running` sets of groups
 * ARGV   the most groups to return
 * Reply  for each group: its name, its ready tasks, its running tasks, and the first id of each of its lanes
 */
export const LARGEST_GROUPS = String.raw`
local call, sub = redis.call, string.sub
${MEMBER_FUNCTIONS}
local total, rank, found = call('ZCARD', KEYS[1]), 0, {}
while rank < total do
  local group = groupOf(call('ZRANGE', KEYS[1], rank, rank)[1])
  local size = countMembers(KEYS[1], group)
  found[#found + 1] = { group, size }
  if #found <= ${SAMPLES} then rank = rank + size
  else rank = math.max(rank + math.ceil(total / ${SAMPLES}), call('ZLEXCOUNT', KEYS[1], '-', '(' .. group .. '\1')) end
end
table.sort(found, function(a, b) return a[2] > b[2] end)
local largest = { unpack(found, 1, math.min(#found, tonumber(ARGV[1]))) }
for _, each in ipairs(largest) do
  local ids, member = {}, firstMember(KEYS[1], each[1])
  while member and #ids < ${MAX_LISTED_LANES} do
    local lane = laneOf(member)
    ids[#ids + 1], member = sub(member, #lane + ${ORDER_DIGITS + 2}), firstMember(KEYS[1], each[1], '(' .. lane .. '~')
  end
  each[3], each[4] = countMembers(KEYS[2], each[1]), ids
end
return largest`;
