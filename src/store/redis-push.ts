// The fast path for pushes on Redis. Most pushes add ready tasks of one type and do nothing else. The general commit
// script could write them too, but this script needs half the work. That work sets the pace of a producer that awaits
// each push.

import type { RedisKeys } from '../redis/keys.js';
import { isReadyTask } from './claims.js';
import { APPLIED, APPLIED_BEFORE, CONFLICT, SCRIPT_PRELUDE, RECEIPT_TTL_MS } from './redis-commit-script.js';
import { addToNotice, BodyEncoder, encodeNotice, type RecordGroup } from './redis-format.js';
import { MAX_ARGUMENTS, type ScriptCallContext, type ScriptCall } from './redis-script-call.js';
import type { Commit, StoredTask } from './store.js';
import { changeTopic } from './topics.js';

/**
 * Writes new, ready tasks of one type. It builds their records from the notice that announces them.
 *
 * KEYS   1 and 2 are the keys of `SCRIPT_PRELUDE`; 3 the records; 4 the inputs; 5 the set of types; 6 the type's
 *        queued index; 7 the type's marker; 8 a table
 * ARGV   1 the serial number; 2 the type; 3 a field that the table must not have; 4 whether to set the marker ('1' or
 *        ''); 5 the channel; 6 the notice; and then the input of each task
 * Reply  `APPLIED`, `APPLIED_BEFORE` or `CONFLICT`
 */
export const PUSH = `${SCRIPT_PRELUDE}
if tonumber(lastSerial or 0) >= tonumber(ARGV[1]) then return ${APPLIED_BEFORE} end
if call('HEXISTS', KEYS[8], ARGV[3]) == 1 then return ${CONFLICT} end
local notice = cjson.decode(ARGV[6])
local size, count = #ARGV - 6, 0
local ids, recordArgs, indexArgs = preallocate(size), preallocate(2 * size), preallocate(2 * size)
for at = 2, #notice do
  local body, orderBase, orderDigits, groupIds = unpack(notice[at])
  for i = 1, #groupIds do
    local id, order = groupIds[i], orderBase .. orderDigits[i]
    count = count + 1
    ids[count] = id
    recordArgs[2 * count - 1], indexArgs[2 * count - 1] = id, order
    recordArgs[2 * count], indexArgs[2 * count] = notice[1] .. order .. body, id
  end
end
local existing = call('HMGET', KEYS[3], unpack(ids))
for i = 1, count do if existing[i] then return ${CONFLICT} end end
local queuedCount = call('ZCARD', KEYS[6])

-- No read above has shown that the set of types and the inputs have the right Redis type, so they are written first.
-- If writing the inputs fails, all that is left behind is a listed type without records, which does no harm.
if queuedCount == 0 then call('SADD', KEYS[5], ARGV[2]) end
local inputArgs = preallocate(2 * size)
for i = 1, count do inputArgs[2 * i - 1], inputArgs[2 * i] = ids[i], ARGV[6 + i] end
call('HSET', KEYS[4], unpack(inputArgs))
call('SET', KEYS[1], ARGV[1], 'PX', '${RECEIPT_TTL_MS}')
call('HSET', KEYS[3], unpack(recordArgs))
addToSortedSet(KEYS[6], indexArgs)
publish(ARGV[5], ARGV[6])
if ARGV[4] ~= '' then setMarker(KEYS[7]) end
return ${APPLIED}`;

/** Returns the call of `PUSH` for a commit, or undefined if the commit does anything that the script cannot do. */
export function planPush(
  keys: RedisKeys,
  commit: Commit,
  context: ScriptCallContext,
): ScriptCall | undefined {
  const { tasks, entries } = commit;
  const first = tasks[0]?.after;
  // A plain push depends on one entry being absent: the entry that would make its type the name of a flow.
  const flowCheck = entries[0];
  if (!first || !commit.grows || 2 * tasks.length > MAX_ARGUMENTS) return undefined;
  if (entries.length !== 1 || !flowCheck!.checkOnly || flowCheck!.expect !== null) return undefined;
  const { type } = first;
  const topic = changeTopic(first.id);
  const bodies = new BodyEncoder();
  const groups: RecordGroup[] = [];
  const inputs: string[] = [];
  for (const { id, before, after, inputJson, quiet } of tasks) {
    if (before || quiet || after?.type !== type || !isInQueuedIndexOnly(after)) return undefined;
    if (inputJson === undefined || changeTopic(id) !== topic || context.overflow.shouldOverflow(inputJson))
      return undefined;
    if (context.overflow.overflowingMetadata(after)) return undefined;
    addToNotice(groups, after, bodies.encode(after));
    inputs.push(inputJson);
  }
  const hasLocalListener = context.hasListener(type);
  const { index, marker } = keys.ofType(type);
  return {
    script: 'PUSH',
    keys: [
      context.receipt,
      keys.watched,
      keys.records,
      keys.inputs,
      keys.types,
      index.queued,
      marker,
      keys.table(flowCheck!.table),
    ],
    args: [
      String(context.serial),
      type,
      flowCheck!.key,
      hasLocalListener ? '' : '1',
      keys.channelPrefix + topic,
      encodeNotice(commit.revision, groups),
      ...inputs,
    ],
    typesToWake: hasLocalListener ? [type] : [],
  };
}

/** Returns whether the task is ready, and needs no member in the due set, the priority set or the keys of groups. */
function isInQueuedIndexOnly(task: StoredTask): boolean {
  const { pack, dueAt, group, priority, hidden } = task;
  return isReadyTask(task) && (pack ?? dueAt ?? group) === undefined && !priority && !hidden;
}
