// Pushes a type's `onFailure` in the commit that fails one of its tasks. Any process can make that commit, also one
// that has never seen the type's definition, so the name is read from the store (see `fleet-limits.ts`).
//
// A task that is pushed in this way has a `failureChain`, which its children and nodes inherit. No failure pushes a
// type that is already in the chain, so `onFailure` cannot trigger itself, neither directly nor through other tasks.
import type { PushSpec } from '../model/backend.js';
import { MillraceError } from '../model/errors.js';
import { rawJson, stringifyWithRawJson } from '../model/json-text.js';
import type { JsonText } from '../model/json.js';
import type { StoredTask } from '../store/store.js';
import { limitAddress } from '../store/type-limits.js';
import { createIdGenerator } from '../util/ids.js';
import type { create } from './lifecycle.js';
import { toRawRecord } from './raw-record.js';
import type { Transaction } from './transaction.js';

const newId = createIdGenerator();
/**
 * The tasks that each transaction has failed and not yet looked at. They are handled together, to share their reads.
 */
const failedIds = new WeakMap<Transaction, string[]>();

/** `createTask` is passed in because `lifecycle.ts` imports this file. */
export function pushOnFailure(tx: Transaction, { id, type }: StoredTask, createTask: typeof create): void {
  const waiting = failedIds.get(tx);
  if (waiting) return void waiting.push(id);
  const ids = [id];
  failedIds.set(tx, ids);
  tx.followUp({
    entries: [limitAddress('on-failure', type)],
    // The other follow-ups complete the records, with the log lines of the last attempt for example.
    isLast: true,
    run() {
      failedIds.delete(tx);
      return pushAll(tx, ids, createTask);
    },
  });
}

async function pushAll(tx: Transaction, ids: readonly string[], createTask: typeof create): Promise<void> {
  const tasks = ids.flatMap((id) => tx.get(id) ?? []);
  await tx.loadEntries(
    Array.from(new Set(tasks.map(({ type }) => type)), (type) => limitAddress('on-failure', type)),
  );
  const failures = tasks.flatMap((task) => {
    const type = tx.entry(limitAddress('on-failure', task.type)).value ?? task.onFailure;
    const chain = task.failureChain ?? [];
    return type === undefined || type === task.type || chain.includes(type) ? [] : { task, type, chain };
  });
  if (failures.length === 0) return;
  const [inputs, admission] = await Promise.all([
    tx.inputs(failures.map(({ task }) => task.id)),
    tx.flows.admit(
      tx,
      failures.map(({ type }) => ({ id: '', type, inputJson: '' })),
    ),
  ]);
  for (const { task, type, chain } of failures) {
    const inherited = { group: task.group, failureChain: Array.from(new Set([...chain, task.type, type])) };
    const inputJson = recordJsonOf(task, inputs.get(task.id));
    const spec: PushSpec = { id: newId(), type, inputJson, settings: { metadata: task.metadata }, inherited };
    const run = admission(spec);
    tx.cacheRecord(spec.id, undefined);
    createTask(tx, spec, { run: run instanceof MillraceError ? undefined : run, isAccepted: true });
  }
}

/** Returns the record as `get` gives it, as JSON. The input and the progress are passed on without being parsed. */
function recordJsonOf(task: StoredTask, input: JsonText | undefined): JsonText {
  const { inputJson, outputJson, progressJson, ...fields } = toRawRecord(task, input);
  return stringifyWithRawJson({ ...fields, input: rawJson(inputJson), progress: rawJson(progressJson) });
}
