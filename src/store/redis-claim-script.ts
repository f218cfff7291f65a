// The Lua script that applies a commit and then claims tasks. It implements the contract in `claims.ts`, as
// `claim-rules.ts` does in TypeScript. It edits records as text, so it must change whenever `redis-format.ts` does.
//
// The script is put together at the end of this file. Its parts use the locals of `APPLY_COMMIT`, and the fields of
// the request, which `COMMIT_AND_CLAIM` unpacks into locals. `redis-limits-script.ts` has the part for limits, and
// `redis-turns-script.ts` the part for groups.

import { ID_PREFIX_LENGTH } from '../util/ids.js';
import { APPLY_COMMIT } from './redis-commit-script.js';
import { BODY_START, ORDER_DIGITS, SET_ASIDE_OFFSET } from './redis-format.js';
import { PLAN_LIMITED_CLAIM } from './redis-limits-script.js';
import { REVISION_LENGTH } from './store.js';

/** A claim stops scanning a type once it has skipped this many tasks that are not ready, so that it stays short. */
const MAX_SKIPPED = 1000;
/** A type's claimed inputs are returned as one string if none of them has more bytes than this. */
const MAX_JOINED_LENGTH = 512;

/**
 * The functions that read and edit a record's body. They edit it as text, because decoding and encoding it with cjson
 * would round its numbers and reorder its fields.
 */
const RECORD_FUNCTIONS = String.raw`
local match, gsub, format = string.match, string.gsub, string.format

-- Takes the body of a queued task apart. Returns false if the task is not queued, which is state 1.
-- The body is the JSON array [type, state, createdAt, attempts, pack, history, dueAt, finishedAt, keepUntil, others],
-- and its state is at the position 'stateAt'. In the result, 'created' and 'history' are pieces of the body's text,
-- and 'tail' is the text that follows dueAt.
local function parseQueuedBody(body, stateAt)
  -- The body of a new task without options ends after its attempts, and needs no decoding.
  local created = match(body, '^1,([^,]+),0%]$', stateAt)
  if created then
    return { body = body, created = created, attempts = 0, history = '', tail = ']', others = EMPTY }
  end
  -- Each escape is masked with text of the same length, so that positions stay valid for the body. After that no
  -- string holds a quote, nor half of a surrogate pair, which cjson would refuse.
  local masked = string.find(body, '\\', 1, true) and gsub(body, '\\.', '__') or body
  local row = cjson.decode(masked)
  if row[2] ~= 1 then return false end
  local others = type(row[10]) == 'table' and row[10] or EMPTY
  local task = { body = body, attempts = row[4], history = '', others = others }
  task.packed, task.hasDueAt = type(row[5]) == 'string', type(row[7]) == 'number'
  -- Returns the position after the comma and the simple value at 'at'. At the end of the array it returns 'at'.
  local function skipValue(at) return match(masked, '^,[^,%]]+()', at) or at end
  local at
  task.created, at = match(masked, '^1,([^,]+),[^,%]]+()', stateAt)
  at = skipValue(at)
  if type(row[6]) == 'table' then
    -- The history ends at its matching bracket. Strings are masked first, because they may hold brackets.
    masked = gsub(masked, '"[^"]*"', function(text) return string.rep('_', #text) end)
    local afterHistory = match(masked, '^,%b[]()', at)
    if #row[6] > 0 then task.history = sub(body, at + 2, afterHistory - 2) .. ',' end
    -- The last item of a suspended task is its open attempt, which the claim writes again.
    if others.suspension and #row[6] > 0 then
      task.startedAfter = row[6][#row[6]][3]
      task.history = sub(body, at + 2, match(sub(masked, 1, afterHistory - 2), '^.*()%[') - 1)
    end
    at = afterHistory
  else
    at = skipValue(at)
  end
  task.tail = sub(body, skipValue(at))
  return task
end

-- Returns the body that a parsed task has after the claim. It has state 2, which is running, one more attempt, the
-- token, one more item in its history and the request's due time. 'orderBase' is the millisecond of the task's order.
-- A suspended task keeps its attempt and that attempt's start.
local function runningBody(task, stateAt, orderBase)
  local createdAt = orderBase + task.created
  local startedAfter = task.startedAfter or math.max(now, task.others.readyAt or 0) - createdAt
  -- Lua prints a number slowly, so the text up to the attempt's start is built only once for each body.
  if not task.head then
    local attempt = task.attempts == 0 and '1' or tostring(task.attempts + (task.startedAfter and 0 or 1))
    task.head = sub(task.body, 1, stateAt - 1) .. '2,' .. task.created .. ',' .. attempt .. ',"' .. token .. '",[' ..
      task.history .. '[' .. attempt .. ',' .. workerJson .. ','
  end
  local dueText = dueAt and ',' .. (dueAt - createdAt) or task.tail == ']' and '' or ',null'
  local startFormat = startedAfter % 2 ^ 31 == math.floor(startedAfter) and '%d]]' or '%.14g]]'
  return task.head .. format(startFormat, startedAfter) .. dueText .. task.tail
end

-- Returns the prefix of an id, which names the channel of the task's notices. It must be the prefix that JavaScript
-- finds. JavaScript counts a character of four bytes as two, and replaces half of such a character with U+FFFD.
local function prefixOf(id)
  local prefix = sub(id, 1, ${ID_PREFIX_LENGTH})
  if not string.find(prefix, '[\128-\255]') then return prefix end
  local length = 0
  prefix = ''
  for character in string.gmatch(id, '[^\128-\191][\128-\191]*') do
    if length == ${ID_PREFIX_LENGTH} then break end
    if #character == 4 and length == ${ID_PREFIX_LENGTH - 1} then return prefix .. '\239\191\189' end
    prefix, length = prefix .. character, length + (#character == 4 and 2 or 1)
  end
  return prefix
end
`;

/**
 * The functions that choose one type's tasks and prepare every write. They write nothing themselves, so an error in
 * them leaves no claim half made.
 */
const PLAN_FUNCTIONS = String.raw`
-- Returns Redis's time in milliseconds. Some servers and ACLs refuse TIME in a script; it then returns the request's.
local knownTime
local function serverTime()
  if not knownTime then
    local time = redis.pcall('TIME')
    knownTime = time[1] and time[1] * 1000 + math.floor(time[2] / 1000) or now
  end
  return knownTime
end

-- Returns the order of a queued record, and its parsed body if the task is ready. For any other record it returns nil.
local lastBody, lastTask
local function readRecord(claim, record)
  local body = record and sub(record, ${BODY_START + 1})
  -- Tasks that were pushed together mostly have the same body, which is then parsed only once.
  if body ~= lastBody then lastTask, lastBody = body and parseQueuedBody(body, claim.stateAt), body end
  if not lastTask then return end
  local others = lastTask.others
  local isReady = not (others.ahead or others.run or (others.expiresAt and others.expiresAt <= now))
  return sub(record, ${REVISION_LENGTH + 1}, ${BODY_START}), isReady and lastTask
end

-- Calls 'consider' with the ready tasks that have no group, in their order, until it returns a reason to stop. It then
-- still offers the rest of the page. 'wanted' says how many more it may take. Returns 'more' if it gives up early.
local function offerQueued(claim, consider, wanted)
  if claim.only then
    if not call('ZSCORE', claim.queued, claim.only) then return end
    local order, task = readRecord(claim, call('HMGET', records, claim.only)[1])
    if task then consider(claim.only, order, task) end
    return
  end
  local stop, ending
  local function scan(key, minScore, maxScore)
    local offset = 0
    while not (stop or ending) do
      -- A page holds one task more than the claim can take, to tell if any is left. It grows with each skipped task.
      local pageSize = math.min(math.max(0, wanted()) + 1 + #claim.skipped, 1001)
      local members = call('ZRANGEBYSCORE', key, minScore, maxScore, 'LIMIT', offset, pageSize)
      if #members == 0 then return end
      local ids = members
      if key == claim.priorities then
        ids = {}
        for i = 1, #members do ids[i] = sub(members[i], ${ORDER_DIGITS + 1}) end
      end
      local found = call('HMGET', records, unpack(ids))
      for i = 1, #ids do
        local id, member, order, task = ids[i], ids ~= members and members[i], readRecord(claim, found[i])
        -- A member of the priority set with another order is left over from an earlier task that had the same id.
        if task and not (member and member ~= order .. id) then stop = consider(id, order, task)
        else table.insert(claim.skipped, { id = id, member = member, order = order }) end
      end
      if #members < pageSize then return end
      if #claim.skipped >= ${MAX_SKIPPED} then ending = 'more' end
      offset = offset + pageSize
    end
  end
  -- A score in the priority set is the negated priority. So this takes the positive priorities, then the tasks
  -- without a priority, and then the negative priorities.
  if claim.hasPriorities then scan(claim.priorities, '-inf', '(0') end
  scan(claim.queued, '-inf', '(${SET_ASIDE_OFFSET}')
  if claim.hasPriorities then scan(claim.priorities, '(0', '+inf') end
  return ending
end

-- Chooses among the tasks that 'offer' gives, and puts them into 'claim.ids', 'claim.orders' and 'claim.tasks'. The
-- limits let 'room' more tasks run, and 'starts' more start. Returns the reason why it stopped, and whether those did.
local function chooseTasks(claim, max, multipleOf, room, starts, offer)
  local ids, orders, tasks, count, stop = claim.ids, claim.orders, claim.tasks, 0, nil
  local function consider(id, order, task)
    local others = task.others
    local isSuspect = others.redeliveries and others.redeliveries >= math.max(1, suspectAfter) and not claim.only
    if not stop then
      if task.packed then stop = 'packed'
      elseif count >= room or (starts <= 0 and not task.startedAfter) then stop = 'limited'
      elseif count >= max or (inputLengthLeft <= 0 and count % multipleOf == 0) then stop = 'more'
      elseif isSuspect then stop = count > 0 and 'more' or 'suspect'
      else
        count, inputLengthLeft = count + 1, inputLengthLeft - (others.inputLength or 0)
        ids[count], orders[count], tasks[count] = id, order, task
        if not task.startedAfter then starts = starts - 1 end
        return
      end
    end
    -- After a stop at a packed task or a suspect, the reply names all tasks of that kind in the rest of the page.
    if (stop == 'packed' and task.packed) or (stop == 'suspect' and isSuspect) then table.insert(claim.detail, id) end
    return stop
  end
  -- Suspended tasks need no start, so more are wanted with each task that has been taken.
  local ending, isCutShort =
    offer(claim, consider, function() return math.min(max - count, room - count, math.max(starts, count)) end)
  local isAtLimit = stop == 'limited'
  stop = stop or ending
  -- If the ready tasks have run out, those that do not fill a batch stay queued. They do not if a group's limit would
  -- let no more join them.
  if (not (stop or isCutShort) or stop == 'packed') and count % multipleOf ~= 0 then
    for i = count - count % multipleOf + 1, count do ids[i] = nil end
    stop = stop or 'partial'
  end
  return stop or 'empty', isAtLimit
end

local function planLimitedClaim(claim, max, multipleOf, entries, moreKeys)${PLAN_LIMITED_CLAIM}end

-- Builds the new records of the chosen tasks, their notices and the reply, and reads their inputs.
-- Notices and the reply hold the records in groups (see RecordGroup in redis-format.ts).
local function prepareWrites(claim)
  local ids, orders, tasks = claim.ids, claim.orders, claim.tasks
  local recordArgs, indexArgs = preallocate(2 * #ids), preallocate(2 * #ids)
  local reply, partsByPrefix = { claimRevision }, {}
  local task, orderBase, body, idStart, prefix, parts, digits, groupIds, names
  for i = 1, #ids do
    local id, order = ids[i], orders[i]
    local nextOrderBase, nextIdStart = sub(order, 1, ${ORDER_DIGITS - 3}), sub(id, 1, ${ID_PREFIX_LENGTH})
    if tasks[i] ~= task or nextOrderBase ~= orderBase then
      task, orderBase, digits = tasks[i], nextOrderBase, nil
      body = runningBody(task, claim.stateAt, orderBase)
    end
    -- The ids of a group share one channel. Equal first bytes prove that only if the prefix has no further bytes.
    if nextIdStart ~= idStart or #prefix > ${ID_PREFIX_LENGTH} then
      idStart, prefix, digits = nextIdStart, prefixOf(id), nil
      parts = partsByPrefix[prefix] or { claimRevision }
      partsByPrefix[prefix] = parts
    end
    -- The body of such a task ends before the name of its group (see 'readGroupedRecord').
    local name = task.lacksName and claim.groupNames[i]
    if digits then
      local n = #digits + 1
      digits[n], groupIds[n] = sub(order, ${ORDER_DIGITS - 2}), id
      if name then names[n] = name end
    else
      -- The nils make room for further items, which is cheaper than growing the lists.
      digits, groupIds = { sub(order, ${ORDER_DIGITS - 2}), nil, nil, nil }, { id, nil, nil, nil }
      names = name and { name, nil, nil, nil } or nil
      local group = { name and body .. '"}]' or body, orderBase, digits, groupIds, EMPTY, names }
      parts[#parts + 1], reply[#reply + 1] = group, group
    end
    recordArgs[2 * i - 1] = id
    recordArgs[2 * i] = name and claimRevision .. order .. body .. name .. '"}]' or claimRevision .. order .. body
    indexArgs[2 * i - 1], indexArgs[2 * i] = order, id
  end
  -- A single notice has the same groups as the reply, so it serves as the reply too.
  local isSingleNotice = #parts == #reply
  for each, itsParts in pairs(partsByPrefix) do partsByPrefix[each] = cjson.encode(itsParts) end
  claim.recordArgs, claim.indexArgs, claim.notices = recordArgs, indexArgs, partsByPrefix
  claim.reply = isSingleNotice and partsByPrefix[prefix] or cjson.encode(reply)

  -- Node reads one string far faster than many, so short inputs are joined. JSON text never holds a zero byte.
  local inputs, areAllShort = call('HMGET', inputsHash, unpack(ids)), true
  for i = 1, #inputs do areAllShort = areAllShort and inputs[i] and #inputs[i] <= ${MAX_JOINED_LENGTH} end
  claim.inputs = areAllShort and concat(inputs, '\0') or inputs
  expectType(claim.running, 'zset')
  if dueAt then expectType(dueSet, 'zset') end
end

-- Returns the claim of one type, with everything that 'writeClaim' and the reply need.
local function planClaim(typeRequest)
  local name, max, multipleOf, only, nameLength, queued, priorities, running, marker, grouped, moreKeys =
    unpack(typeRequest)
  queued, priorities, grouped = KEYS[queued], KEYS[priorities], KEYS[grouped]
  -- EXISTS counts a key as often as it is named, so one call tells which of the three keys exist.
  local existing = call('EXISTS', queued, priorities, priorities, grouped, grouped, grouped, grouped)
  local claim = {
    type = name, stateAt = nameLength + 3, only = only, stop = 'empty',
    queued = queued, priorities = priorities, running = KEYS[running], marker = KEYS[marker],
    hasTasks = existing > 0, hasPriorities = existing % 4 >= 2, hasGroups = existing >= 4,
    ids = {}, orders = {}, tasks = {}, skipped = {}, detail = {},
    -- These are set later. Naming them here saves growing the table.
    recordArgs = false, indexArgs = false, notices = false,
  }
  -- A type with a named limit may have a place in line to give up, even if it has no tasks.
  if existing == 0 and not moreKeys then return claim end
  -- The time is advanced once. A request that was slow to arrive could otherwise start an attempt before its push.
  if isStoreTime then now, isStoreTime = math.max(now, serverTime()), false end
  max = math.min(max, tasksLeft)
  local entries = call('HMGET', limitsTable, 'limits:' .. name, 'pause:' .. name, 'window:' .. name, 'hold:' .. name)
  if entries[1] or entries[4] or claim.hasGroups then planLimitedClaim(claim, max, multipleOf, entries, moreKeys)
  elseif entries[2] and claim.hasTasks then claim.stop = 'paused'
  else claim.stop = chooseTasks(claim, max, multipleOf, math.huge, math.huge, offerQueued) end
  if #claim.ids > 0 then prepareWrites(claim) end
  tasksLeft = tasksLeft - #claim.ids
  return claim
end
`;

/** The function that writes the claim of one type, as `planClaim` has prepared it. */
const WRITE_FUNCTION = String.raw`
local function writeClaim(claim)
  local ids = claim.ids
  -- Skipped tasks are moved out of the way of later claims. A task that is still queued keeps its place in the
  -- queued index, for lists and counts, but with a score that claims do not scan.
  for _, skipped in ipairs(claim.skipped) do
    if skipped.member then call('ZREM', claim.priorities, skipped.member)
    elseif skipped.order then
      call('ZADD', claim.queued, format('%.0f', skipped.order + ${SET_ASIDE_OFFSET}), skipped.id)
    else call('ZREM', claim.queued, skipped.id) end
  end
  -- A claim that leaves ready tasks wakes the next worker. A claim of one named task says nothing about the others.
  if claim.stop == 'more' then setMarker(claim.marker) elseif not claim.only then call('DEL', claim.marker) end
  if claim.finish then claim.finish() end
  if #ids == 0 then return end
  call('HSET', records, unpack(claim.recordArgs))
  call('ZREM', claim.queued, unpack(ids))
  addToSortedSet(claim.running, claim.indexArgs)
  local tasks, orders = claim.tasks, claim.orders
  for i = 1, #ids do
    local task = tasks[i]
    if task.others.priority then call('ZREM', claim.priorities, orders[i] .. ids[i]) end
    if dueAt then call('ZADD', dueSet, dueAt, orders[i] .. ids[i])
    elseif task.hasDueAt then call('ZREM', dueSet, orders[i] .. ids[i]) end
  end
  for prefix, notice in pairs(claim.notices) do publish(channelPrefix .. prefix, notice) end
end
`;

/**
 * Applies a commit, and then claims tasks of each requested type.
 *
 * KEYS and ARGV are those of `APPLY_COMMIT`. The plan's `claimRequest` is an array of these three lists:
 * 1. [token, revision, the worker's name as JSON, now, dueAt or false, the channels' name up to the id's prefix]
 * 2. [suspectAfter, max, maxInputLength, the inputs, the table of limits, the due set, isStoreTime]
 * 3. For each type: [name, max, multipleOf, only or false, the length in bytes of the name as JSON, the queued index,
 *    the priority set, the running index, the marker, the ready set of groups, and perhaps the `moreKeys` of
 *    `PLAN_LIMITED_CLAIM`]
 *
 * The reply is `CONFLICT`, `APPLIED_BEFORE` or an array. The array starts with the earliest due time if `max` is 0,
 * and otherwise with ''. One `TypeClaimReply` follows for each type (see `redis-claim-call.ts`).
 */
export const COMMIT_AND_CLAIM = `${APPLY_COMMIT}
local token, claimRevision, workerJson, now, dueAt, channelPrefix = unpack(claimRequest[1])
local suspectAfter, tasksLeft, inputLengthLeft, inputsHash, limitsTable, dueSet, isStoreTime = unpack(claimRequest[2])
inputsHash, limitsTable, dueSet = KEYS[inputsHash], KEYS[limitsTable], KEYS[dueSet]
${RECORD_FUNCTIONS}${PLAN_FUNCTIONS}${WRITE_FUNCTION}
local nextDueAt = tasksLeft == 0 and redis.pcall('ZRANGE', dueSet, '0', '0', 'WITHSCORES')[2]
local reply = { nextDueAt or '' }
for i, typeRequest in ipairs(claimRequest[3]) do
  -- The commit has been applied, so one type's damaged data must not fail the script. After a failure, 'claim' is
  -- the error.
  local isPlanned, claim = pcall(planClaim, typeRequest)
  if isPlanned then
    writeClaim(claim)
    reply[i + 1] = { claim.stop, claim.detail, claim.reply, claim.inputs }
  else
    reply[i + 1] = { 'damaged', { type(claim) == 'table' and claim.err or tostring(claim) } }
  end
end
return reply`;
