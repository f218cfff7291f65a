// Builds the `nodes` field of a run's record for `get` and `watch`. It reads the run's cells, which are the small
// values in the run's own table, and the records of the tasks that its nodes have under way.
import type { NodeRecord, NodeState } from '../../model/flow-data.js';
import { decodeJson } from '../../model/json.js';
import { isFinal } from '../../model/record.js';
import type { TaskStore } from '../../store/store.js';
import { withoutUndefined } from '../../util/collections.js';
import { isInlineValue } from '../machine/cells.js';
import { cellKeys, type FlowJob, type NodeCell } from '../machine/state.js';
import type { TransitionState } from '../machine/transition-state.js';
import type { Plan } from '../parse/plan.js';

/** Once this many nodes are described, the nodes of further sub-flows are left out. The run's trail still has them. */
const MAX_DESCRIBED = 10_000;

/** Returns the records of a run's nodes, by name. `transitionState` serves only to read the run, and is not changed. */
export function describeNodes(
  transitionState: TransitionState,
  store: TaskStore,
  hasRunEnded: boolean,
): Promise<Record<string, NodeRecord>> {
  let nodesLeft = MAX_DESCRIBED;

  /**
   * Describes the nodes of one frame, which is the state of the run's own flow or of one call of a sub-flow. If the
   * frame does not exist, the nodes' names come from `planIfNotStarted`. If the frame has `ended`, the nodes that never
   * started are shown as skipped.
   */
  async function describeFrame(
    id: number | undefined,
    planIfNotStarted: Plan | undefined,
    ended: boolean,
  ): Promise<Record<string, NodeRecord>> {
    // The frame may be missing although it has an id, because the run may have been deleted since its record was read.
    const started =
      id !== undefined && (await transitionState.cells.get(cellKeys.frame(id)))
        ? await transitionState.frameContext(id)
        : undefined;
    const names = Array.from((started?.plan ?? planIfNotStarted)?.nodes.keys() ?? []);
    nodesLeft -= names.length;
    const cells = started
      ? await transitionState.cells.getAll<NodeCell>(names.map((name) => cellKeys.node(started.id, name)))
      : [];
    const active = names.filter((_, index) => cells[index]?.state === 'running' && !cells[index].items);
    const jobs = await transitionState.cells.getAll<FlowJob>(
      active.map((node) => cellKeys.job({ frame: id!, node, index: -1 })),
    );
    const jobOf = new Map(active.map((name, index) => [name, jobs[index]]));
    const taskIds = jobs.flatMap((job) => job?.task ?? []);
    const tasks = new Map((await store.read(taskIds)).map((found, index) => [taskIds[index], found?.task]));

    const records: [string, NodeRecord][] = [];
    for (const [index, name] of names.entries()) {
      const cell: NodeCell = cells[index] ?? { state: 'scheduled', visits: 0, attempts: 0 };
      const job = jobOf.get(name);
      const task = tasks.get(job?.task);
      const { visits, startedAt, finishedAt, action, error, output, items } = cell;
      let state: NodeState = cell.state === 'scheduled' && ended ? 'skipped' : cell.state;
      if (task && !isFinal(task.state)) state = task.state === 'scheduled' ? 'queued' : task.state;
      else if (job?.signal !== undefined || (job?.timer && job.timer.kind !== 'timeout')) state = 'waiting';
      const frame = job?.frame ?? cell.frame;
      const record: NodeRecord = {
        state,
        visits,
        attempts: cell.attempts + (job?.attempts ?? 0) + (task?.attempts ?? 0),
        ...{ startedAt, finishedAt, action, error },
        output: cell.state === 'succeeded' && isInlineValue(output!) ? decodeJson(output) : undefined,
        task: job?.task ?? cell.task,
        signal: job?.signal,
        until: job?.timer?.at,
        items: items && { done: items.done, total: items.total },
        nodes:
          frame !== undefined && nodesLeft > 0
            ? await describeFrame(frame, undefined, cell.state !== 'running')
            : undefined,
      };
      records.push([name, withoutUndefined(record)]);
    }
    return Object.fromEntries(records);
  }

  return describeFrame(
    transitionState.head.frame,
    transitionState.run.plan(transitionState.run.flow),
    hasRunEnded,
  );
}
