// Starts the children of `ctx.run`, in the commit that stores their steps. So no child exists that its parent does not
// know of, and no parent waits for a child that does not exist.
import type { PushSpec } from '../../model/backend.js';
import { MillraceError } from '../../model/errors.js';
import { storedRefusal } from '../../model/stored-error.js';
import type { StoredTask } from '../../store/store.js';
import { isFinal } from '../../model/record.js';
import { copyWith } from '../../store/task-copy.js';
import { create, restart } from '../lifecycle.js';
import { newSpecsAmong } from '../push-writer.js';
import { save } from '../save-task.js';
import type { Transaction } from '../transaction.js';
import { addToInbox, resultItemOf } from './inbox.js';

/** The most tasks that can wait for one child. There are several only if they have given it the same `id`. */
const MAX_WAITERS = 1000;

export interface ChildStart {
  readonly spec: PushSpec;
  /** Whether the step is being run afresh. If the child's own `id` names a task that has failed, that is restarted. */
  readonly isAfresh: boolean;
}

/**
 * Creates the children, and makes each report its result to the parent. A child whose id is taken by the same push is
 * not created again. A push that is refused becomes the step's error.
 */
export function startChildren(tx: Transaction, parent: StoredTask, starts: readonly ChildStart[]): void {
  const specs = starts.map(({ spec }) => spec);
  const waiter = { id: parent.id, order: parent.order };
  for (const { id, hasNewId } of specs) if (hasNewId) tx.assume(id, undefined);
  const run = async (): Promise<void> => {
    const admission = await tx.flows.admit(tx, specs);
    const inputs = await tx.inputs(specs.map(({ id }) => id).filter((id) => tx.get(id)));
    for (const { spec, isAfresh } of starts) {
      const fresh = newSpecsAmong(tx, [spec], inputs);
      const admitted = fresh instanceof MillraceError ? fresh : fresh[0] && admission(spec);
      const refusal = admitted instanceof MillraceError ? admitted : refusalToWait(tx.get(spec.id), parent);
      if (refusal) {
        addToInbox(tx, tx.get(parent.id)!, { task: spec.id, error: storedRefusal(refusal) });
        continue;
      }
      const earlier = tx.get(spec.id);
      if ((fresh as PushSpec[]).length > 0) {
        create(tx, { ...spec, inherited: parent }, { run: admitted as StoredTask['run'], waiters: [waiter] });
        inputs.set(spec.id, spec.inputJson);
      } else if (!isFinal(earlier!.state)) {
        const others = earlier!.waiters?.filter(({ id }) => id !== parent.id) ?? [];
        save(tx, copyWith(earlier!, { waiters: [...others, waiter] }), { quiet: true });
      } else if (isAfresh && earlier!.error && earlier!.parent === parent.id) {
        restart(tx, copyWith(earlier!, { waiters: [waiter] }));
      } else {
        addToInbox(tx, tx.get(parent.id)!, resultItemOf(earlier!, undefined));
      }
    }
  };
  tx.followUp({ tasks: specs.map(({ id }) => id), run });
}

/** Returns the reason why the parent cannot wait for a task that exists already, if there is one. */
function refusalToWait(child: StoredTask | undefined, parent: StoredTask): MillraceError | undefined {
  if (child?.id === parent.id) return new MillraceError('CONFLICT', 'A task cannot wait for itself.');
  if ((child?.waiters?.length ?? 0) < MAX_WAITERS) return undefined;
  return new MillraceError('QUEUE_FULL', `${MAX_WAITERS} tasks are waiting for task ${child!.id} already.`);
}
