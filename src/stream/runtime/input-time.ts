// Event time at one input of a node: the time that the slowest of the input's lanes (see lane.ts) has reached. The
// node has to keep every item that is ahead of that time, so this also limits their number.
import TinyQueue from 'tinyqueue';
import type { TimeWatch, TimeWatchOptions } from '../event-time.js';
import { HoldBack } from './hold-back.js';
import { chainOf, untilPassed, type Lane } from './lane.js';
import type { RunningNode } from './running-node.js';

type LanePhase =
  /** Time waits for the lane. */
  | 'active'
  /** The lane has given no item for a while, but some may be under way. Time still waits for it. */
  | 'quiet'
  /** Time does not wait for the lane, until it gives an item again. */
  | 'idle';

interface LaneProgress {
  phase: LanePhase;
  /** The event time that the lane has reached. */
  time: number;
  /** When the lane was added or gave its last item, on the network's clock. It is kept only with `idleMs`. */
  heardAt: number;
  /** For a quiet lane, the wait for the items that were under way when it fell quiet. */
  arriving?: Iterator<void>;
}

function* untilArrived(lane: Lane): Generator<void> {
  for (const part of chainOf(lane)) yield* untilPassed(part);
}

export class InputTime implements TimeWatch {
  time = -Infinity;
  readonly holdBack: HoldBack;
  readonly #node: RunningNode;
  readonly #input: string;
  readonly #options: TimeWatchOptions;
  /** The times of the items that are ahead, earliest first. */
  readonly #ahead = new TinyQueue<number>();
  #progress = new Map<Lane, LaneProgress>();
  /** The slowest lane that is not idle. */
  #slowest: Lane | undefined;
  /** The limit of the options, or more after `raiseLimit`. */
  #limit: number;
  #hasIdleTimer = false;

  constructor(node: RunningNode, input: string, options: TimeWatchOptions) {
    this.#node = node;
    this.#input = input;
    this.#options = options;
    this.#limit = options.limit;
    this.holdBack = new HoldBack(node);
  }

  get ahead(): number {
    return this.#ahead.length;
  }

  get isIdle(): boolean {
    return this.#progress.size > 0 && this.#slowest === undefined;
  }

  stamp(time: number): void {
    const { lane, earliestToCome } = this.#node.lanes!.latest;
    const progress = lane && this.#progress.get(lane);
    if (progress) {
      const wasIdle = progress.phase === 'idle';
      progress.time = Math.max(progress.time, Math.min(time, earliestToCome));
      if (this.#options.idleMs !== undefined) {
        progress.phase = 'active';
        progress.heardAt = this.#node.host.clock.now();
        this.#setIdleTimer();
      }
      if (wasIdle || lane === this.#slowest) this.#findSlowest();
    }
    if (time > this.time && this.#progress.size > 1) this.#ahead.push(time);
    this.#enforceLimit();
  }

  onLanesChanged(): void {
    const lanes = Array.from(this.#node.lanes!.all).filter(({ link }) => link.to.name === this.#input);
    const heardAt = this.#node.host.clock.now();
    // An input that has lost all its lanes may get new ones. Until then the old ones keep its time, and fall idle.
    if (lanes.length > 0) {
      this.#progress = new Map(
        lanes.map((lane) => [
          lane,
          this.#progress.get(lane) ?? { phase: 'active', time: -Infinity, heardAt },
        ]),
      );
    }
    // The links beside the slowest lane may have changed too.
    this.holdBack.favour(undefined);
    this.#setIdleTimer();
    this.#reassess();
  }

  /** A quiet lane is idle once the items that were under way have passed, and none of them has reached the node. */
  noticeIdleLanes(): void {
    if (this.#options.idleMs === undefined) return;
    let hasChanged = false;
    for (const progress of this.#progress.values()) {
      if (progress.phase !== 'quiet' || !progress.arriving!.next().done) continue;
      progress.phase = 'idle';
      hasChanged = true;
    }
    if (hasChanged) this.#reassess();
  }

  /** Lets more items get ahead. Called if the slowest lane cannot move otherwise, as when the lanes share a source. */
  raiseLimit(): void {
    this.#limit = this.ahead + this.#options.limit;
    this.#enforceLimit();
  }

  /** Moves time after a change that no item has caused, and tells the node of it. */
  #reassess(): void {
    const timeBefore = this.time;
    this.#findSlowest();
    this.#enforceLimit();
    if (this.#node.takesItems && (this.time > timeBefore || this.isIdle))
      this.#node.queueCall(this.#node.instances[0]!, this.#options.onChange);
  }

  #findSlowest(): void {
    let earliest = Infinity;
    this.#slowest = undefined;
    for (const [lane, { phase, time }] of this.#progress) {
      if (phase === 'idle' || time >= earliest) continue;
      earliest = time;
      this.#slowest = lane;
    }
    if (this.#slowest) this.time = Math.max(this.time, earliest);
  }

  #enforceLimit(): void {
    const { limit, atLimit } = this.#options;
    if (atLimit === 'moveOn' && this.ahead > limit) this.time = Math.max(this.time, this.#ahead.peek()!);
    while (this.ahead > 0 && this.#ahead.peek()! <= this.time) this.#ahead.pop();
    if (this.ahead < limit) this.#limit = limit;
    const mustWait = atLimit === 'wait' && this.ahead >= this.#limit && !this.#node.isOver;
    const slowest = mustWait ? this.#slowest : undefined;
    this.holdBack.favour(slowest && this.#node.lanes!.all.has(slowest) ? slowest : undefined);
  }

  /** Sets one timer, for the active lane that would fall quiet first. */
  #setIdleTimer(): void {
    const { idleMs } = this.#options;
    if (idleMs === undefined || this.#hasIdleTimer) return;
    const { host, timers } = this.#node;
    let first = Infinity;
    for (const { phase, heardAt } of this.#progress.values())
      if (phase === 'active') first = Math.min(first, heardAt);
    if (first === Infinity) return;
    this.#hasIdleTimer = true;
    timers.after(Math.max(0, first + idleMs - host.clock.now()), () => {
      this.#hasIdleTimer = false;
      for (const [lane, progress] of this.#progress) {
        if (progress.phase !== 'active' || progress.heardAt + idleMs > host.clock.now()) continue;
        progress.phase = 'quiet';
        progress.arriving = untilArrived(lane);
      }
      this.#setIdleTimer();
      host.scheduler.requestPass();
    });
  }
}
