// Makes the groups of one type take turns (rules 6 and 7 in `claims.ts`), for the stores that choose tasks in this
// process. `redis-groups-script.ts` has the same rules in Lua, so a change here must be made there too.
//
// A *lane* holds the ready tasks of one group that have one priority. The lanes stand in a line, by priority and then
// by when they were last served. A group that a claim finds at its limit is *parked*: its lanes leave the line until
// something happens that may lift the limit. So a claim's work does not grow with the number of such groups.

import { getOrCreate } from '../util/collections.js';
import { liftedAt, type GroupAllowance } from './claim-limits.js';
import { hasExpired, isReadyTask, type GroupBacklog } from './claims.js';
import { RankedSet, type RankedHandle } from './ranked-set.js';
import type { StoredTask } from './store.js';
import { UNGROUPED } from './type-limits.js';

interface Group {
  readonly name: string;
  /** The group's lanes, by priority. */
  readonly lanes: Map<number, Lane>;
  parked: RankedHandle<Group> | undefined;
}

interface Lane {
  readonly group: Group;
  readonly priority: number;
  /** The lanes of `UNGROUPED` keep no tasks here, because the store has those in its own index. */
  readonly tasks: RankedSet<StoredTask>;
  /** How many tasks the lane has started in its current turn. */
  used: number;
  /** The lane's place in the line. It has none while its group is parked. */
  place: RankedHandle<Lane> | undefined;
}

/** A lane as one claim goes through it. */
interface LaneCursor {
  readonly lane: Lane;
  readonly tasks: Iterator<StoredTask, undefined>;
  used: number;
}

/** The order in which a claim may take a type's tasks, within the limits of their groups. */
export interface TurnPlan {
  readonly candidates: StoredTask[];
  /** Whether a group has reached its limit with some of these candidates, and has more tasks. */
  isCutShort: boolean;
  /** Whether any group has ready tasks that its limit holds back. */
  hasBlockedGroups: boolean;
  /** The earliest time at which such a limit is lifted. */
  retryAt: number;
}

/** The ready tasks of one type that have a group. */
export class GroupTurns {
  readonly #groups = new Map<string, Group>();
  readonly #tasks = new Map<string, { lane: Lane; handle: RankedHandle<StoredTask> }>();
  readonly #line = new RankedSet<Lane>();
  /** The parked groups, ranked by the time at which a claim looks at them again. */
  readonly #parked = new RankedSet<Group>();
  #turns = 0;

  get isEmpty(): boolean {
    return this.#tasks.size === 0;
  }

  /** Notes a task's latest record. A task that is deleted, is not ready or has no group is forgotten. */
  update(id: string, task: StoredTask | undefined): void {
    const old = this.#tasks.get(id);
    old?.lane.tasks.remove(old.handle);
    if (task?.group !== undefined && isReadyTask(task)) {
      const lane = this.#laneOf(task);
      this.#tasks.set(id, { lane, handle: lane.tasks.add(task, 0, task.order) });
    } else {
      this.#tasks.delete(id);
    }
    if (old?.lane.tasks.size === 0) this.#removeLane(old.lane);
    if (old && this.isEmpty) this.#groups.get(UNGROUPED)?.lanes.forEach((lane) => this.#removeLane(lane));
  }

  /** Makes claims look at a parked group again, or at all parked groups. */
  unpark(name?: string): void {
    const groups = name === undefined ? Array.from(this.#parked.ascending()) : [this.#groups.get(name)];
    for (const group of groups) {
      if (!group?.parked) continue;
      this.#parked.remove(group.parked);
      group.parked = undefined;
      for (const lane of group.lanes.values()) if (!lane.place) this.#sendToBack(lane);
    }
  }

  /**
   * Returns the next `count` tasks in the order of their turns. `ungrouped` are the first ready tasks without a group,
   * in their order. The turns move on only with `noteTaken`.
   */
  plan(
    count: number,
    ungrouped: readonly StoredTask[],
    allowanceOf: (group: string) => GroupAllowance,
    now: number,
  ): TurnPlan {
    for (let due = this.#parked.first(); due && due.rank <= now; due = this.#parked.first())
      this.unpark(due.item!.name);
    for (const task of ungrouped) this.#laneOf(task);
    const plan: TurnPlan = { candidates: [], isCutShort: false, hasBlockedGroups: false, retryAt: Infinity };
    const counts = new Map<Group, { taken: number; starts: number }>();
    // The line must not change while it is being read.
    const changes: (() => void)[] = [];

    /** Gives a lane one turn. Returns whether the lane can have another. */
    const takeTurn = (cursor: LaneCursor): boolean => {
      const { lane } = cursor;
      const { group } = lane;
      const allowance = allowanceOf(group.name);
      const counted = getOrCreate(counts, group, () => ({ taken: 0, starts: 0 }));
      while (plan.candidates.length < count) {
        const task = cursor.tasks.next().value;
        if (!task) return false;
        if (hasExpired(task, now)) {
          changes.push(() => this.update(task.id, undefined));
        } else if (
          counted.taken >= allowance.room ||
          (counted.starts >= allowance.starts && !task.suspension)
        ) {
          const until = liftedAt(allowance, counted.starts) ?? Infinity;
          plan.hasBlockedGroups = true;
          plan.retryAt = Math.min(plan.retryAt, until);
          if (counted.taken > 0) plan.isCutShort = true;
          else changes.push(() => this.#park(lane, until));
          return false;
        } else {
          plan.candidates.push(task);
          counted.taken++;
          if (!task.suspension) counted.starts++;
          if (++cursor.used >= allowance.weight) break;
        }
      }
      cursor.used = 0;
      return true;
    };
    let active: LaneCursor[] = [];
    const finishPriority = (): void => {
      while (active.length > 0 && plan.candidates.length < count) active = active.filter(takeTurn);
    };

    for (const lane of this.#line.ascending()) {
      if (active.length > 0 && active[0]!.lane.priority !== lane.priority) finishPriority();
      if (plan.candidates.length >= count) break;
      const listed =
        lane.group.name === UNGROUPED
          ? ungrouped.filter(({ priority = 0 }) => priority === lane.priority)
          : undefined;
      if (listed?.length === 0) changes.push(() => this.#removeLane(lane));
      const cursor = { lane, tasks: listed?.values() ?? lane.tasks.ascending(), used: lane.used };
      if (takeTurn(cursor)) active.push(cursor);
    }
    finishPriority();
    for (const change of changes) change();
    plan.hasBlockedGroups ||= this.#parked.size > 0;
    plan.retryAt = Math.min(plan.retryAt, this.#parked.first()?.rank ?? Infinity);
    return plan;
  }

  /** Counts a task of the last plan in the turn of its lane. The caller must then `update` the task. */
  noteTaken({ group = UNGROUPED, priority = 0 }: StoredTask, weight: number): void {
    const lane = this.#groups.get(group)?.lanes.get(priority);
    if (!lane?.place || ++lane.used < weight) return;
    this.#line.remove(lane.place);
    this.#sendToBack(lane);
  }

  /** Returns the groups that have the most ready tasks. */
  largest(count: number, runningOf: (group: string) => number): GroupBacklog[] {
    const sizes = Array.from(this.#groups.values(), ({ name, lanes }) => {
      const tasks = Array.from(lanes.values(), (lane) => lane.tasks);
      return { group: name, tasks, queued: tasks.reduce((sum, { size }) => sum + size, 0) };
    });
    return sizes
      .filter(({ queued }) => queued > 0)
      .sort((a, b) => b.queued - a.queued)
      .slice(0, count)
      .map(({ group, queued, tasks }) => ({
        group,
        queued,
        running: runningOf(group),
        firstIds: tasks.map((each) => each.first()!.item!.id),
      }));
  }

  /** Returns the task's lane, and puts the lane in the line if it is not there. */
  #laneOf({ group: name = UNGROUPED, priority = 0 }: StoredTask): Lane {
    const group = getOrCreate(this.#groups, name, (): Group => ({
      name,
      lanes: new Map(),
      parked: undefined,
    }));
    const lane = getOrCreate(group.lanes, priority, (): Lane => ({
      group,
      priority,
      tasks: new RankedSet(),
      used: 0,
      place: undefined,
    }));
    // Even a parked group gets a look, because a task that is resumed needs no start under the rate limit.
    if (!lane.place) this.#sendToBack(lane);
    return lane;
  }

  #sendToBack(lane: Lane): void {
    lane.used = 0;
    lane.place = this.#line.add(lane, -lane.priority, ++this.#turns);
  }

  /** The tasks without a group are not parked. Their lane only leaves the line, and the next claim adds it again. */
  #park(lane: Lane, until: number): void {
    const { group } = lane;
    if (group.name === UNGROUPED) return this.#removeLane(lane);
    this.#line.remove(lane.place);
    lane.place = undefined;
    this.#parked.remove(group.parked);
    group.parked = this.#parked.add(group, until, 0);
  }

  #removeLane({ group, priority, place }: Lane): void {
    this.#line.remove(place);
    group.lanes.delete(priority);
    if (group.lanes.size > 0) return;
    this.#parked.remove(group.parked);
    this.#groups.delete(group.name);
  }
}
