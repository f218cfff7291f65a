// The gRPC methods that carry many tasks in one call. Millrace's own client combines concurrent calls into these.
// Each group or id of a batch succeeds or fails by itself. proto/millrace/v1/queue.proto describes the messages.

import type { MergedPushes } from '../../model/backend.js';
import { invalid, isMillraceError, MillraceError } from '../../model/errors.js';
import { RECORDS_PER_READ } from '../../queue/records.js';
import { chunks } from '../../util/collections.js';
import { toRefusal } from '../../wire/errors.js';
import type * as wire from '../../wire/messages.generated.js';
import { BATCH_LENGTH, MAX_BATCH_ITEMS } from '../../wire/protocol.js';
import { fromPushRequest, taskLength, toPushResult, toTask } from '../../wire/tasks.js';
import type { CheckedPushes, ClientService } from '../service/client-service.js';
import type { GrpcServerCall, GrpcServerStreamCall } from './calls.js';
import { ResultStream } from './result-stream.js';

/** The checked pushes of one group, or the error with which the group is refused. */
type CheckedGroup = CheckedPushes | MillraceError;

/** Stores groups of pushes in order, and answers with the ids or the refusal of each group. */
export async function pushBatch(
  service: ClientService,
  { groups }: wire.PushBatchRequest,
  call: GrpcServerCall,
): Promise<wire.PushBatchResponse> {
  const checkedGroups = await checkGroups(service, groups, call);
  return { results: await storeGroups(checkedGroups, (pushes) => pushes.push(), call) };
}

/**
 * Stores steps in order, and waits for the tasks of the `run` steps. The first response says what was stored. The
 * later responses carry the tasks' results, in the field `endings`, as the tasks end.
 */
export async function runBatch(
  service: ClientService,
  { steps }: wire.RunBatchRequest,
  call: GrpcServerStreamCall<wire.RunBatchResponse>,
): Promise<void> {
  const groups = steps.map(({ run, push, wait }, index) => {
    if (!run === !push) throw invalid(`steps[${index}]`, 'needs either run or push.');
    if (wait && push && taskCountOf(push) !== 1)
      throw invalid(`steps[${index}].wait`, 'goes only with a push of one task.');
    return push ?? { tasks: [run!], guardedTasks: [] };
  });
  const resultStream = new ResultStream(call);
  // The promise resolves as soon as the task is stored. The task's result goes to `resultStream` later.
  const storeAndAwaitResult = (pushes: CheckedPushes, index: number): Promise<MergedPushes | undefined> =>
    new Promise((resolve, reject) => {
      let stored = false;
      const onStored = (id: string): void => {
        const pushId = pushes.ids[0]!;
        stored = true;
        resolve(id === pushId ? undefined : new Map([[pushId, id]]));
      };
      resultStream.add(index, pushes.run({ signal: call.signal, onStored }), (error) => {
        // A failure before the task is stored is a refused push, which the first response reports. Only a later
        // failure belongs among the results.
        reject(error);
        return stored;
      });
    });
  const checkedGroups = await checkGroups(service, groups, call);
  const pushResults = await storeGroups(
    checkedGroups,
    (pushes, index) =>
      steps[index]!.run || steps[index]!.wait ? storeAndAwaitResult(pushes, index) : pushes.push(),
    call,
  );
  await call.send({ results: pushResults, endings: [] });
  for await (const batch of resultStream.batches()) await call.send({ results: [], endings: batch });
}

/** Streams the results of many tasks. The first response is empty, and says that the gateway has taken the call. */
export async function waitBatch(
  service: ClientService,
  { ids, resumed }: wire.WaitBatchRequest,
  call: GrpcServerStreamCall<wire.WaitBatchResponse>,
): Promise<void> {
  checkBatchSize(ids.length);
  const resultStream = new ResultStream(call);
  const options = { resumed, signal: call.signal };
  ids.forEach((id, index) => resultStream.add(index, service.wait(id, options)));
  await call.send({ endings: [] });
  for await (const batch of resultStream.batches()) await call.send({ endings: batch });
}

/**
 * Reads the records of as many ids as fit in one response. `answered` counts the ids that were dealt with, including
 * those without a record, so that the caller can ask again for the rest.
 */
export async function getBatch(
  service: ClientService,
  { ids }: wire.GetBatchRequest,
): Promise<wire.GetBatchResponse> {
  checkBatchSize(ids.length);
  const response: wire.GetBatchResponse = { tasks: [], answered: 0 };
  let length = 0;
  for (const chunk of chunks(ids, RECORDS_PER_READ)) {
    for (const record of await Promise.all(chunk.map((id) => service.get(id)))) {
      if (record) {
        const task = toTask(record);
        length += taskLength(task);
        if (length > BATCH_LENGTH && response.tasks.length > 0) return response;
        response.tasks.push(task);
      }
      response.answered++;
    }
  }
  return response;
}

/** Checks each group by itself, so that an invalid group does not fail the others. */
async function checkGroups(
  service: ClientService,
  groups: readonly wire.PushGroup[],
  call: GrpcServerCall,
): Promise<CheckedGroup[]> {
  checkBatchSize(groups.reduce((count, group) => count + Math.max(1, taskCountOf(group)), 0));
  const checkedGroups = groups.map(({ tasks, guardedTasks, firstIndex }) => {
    try {
      if (tasks.length > 0 && guardedTasks.length > 0)
        throw invalid('guardedTasks', 'cannot be combined with tasks. Give one of them.');
      const requests = tasks.length > 0 ? tasks : guardedTasks;
      const pushes = service.checkPushes(requests.map(fromPushRequest), firstIndex);
      return pushes instanceof Promise ? pushes.catch(call.toCallerError) : pushes;
    } catch (error) {
      return call.toCallerError(error);
    }
  });
  // Most schemas are synchronous, and a large batch should not then cost a promise for each group.
  if (!checkedGroups.some((group) => group instanceof Promise)) return checkedGroups as CheckedGroup[];
  return Promise.all(checkedGroups.map(async (group) => group));
}

/**
 * Calls `store` for each valid group. All calls start in one turn of the event loop, which keeps the groups in order.
 */
function storeGroups(
  checkedGroups: readonly CheckedGroup[],
  store: (pushes: CheckedPushes, index: number) => Promise<MergedPushes | undefined>,
  call: GrpcServerCall,
): Promise<wire.PushResult[]> {
  const refuse = (error: unknown): wire.PushResult => {
    // The queue is closing. Failing the whole call lets the client send the batch to another gateway.
    if (isMillraceError(error, 'CLOSED')) throw error;
    return { ids: [], duplicates: [], refusal: toRefusal(call.toCallerError(error)) };
  };
  return Promise.all(
    checkedGroups.map((group, index) =>
      group instanceof Error
        ? Promise.resolve(refuse(group))
        : store(group, index).then((merged) => toPushResult(group.ids, merged), refuse),
    ),
  );
}

function taskCountOf({ tasks, guardedTasks }: wire.PushGroup): number {
  return tasks.length + guardedTasks.length;
}

function checkBatchSize(count: number): void {
  if (count <= MAX_BATCH_ITEMS) return;
  throw new MillraceError(
    'TOO_LARGE',
    `A batch holds at most ${MAX_BATCH_ITEMS} items, not ${count}. Split it.`,
  );
}
