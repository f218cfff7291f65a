import type { Clock } from '../../util/clock.js';
import type { TraceEvent } from './items.js';
import type { RunningNode } from './running-node.js';
import type { NodeScheduler } from './scheduler.js';

/** What a running node needs from the runtime of its network. */
export interface RunningNodeHost {
  readonly scheduler: NodeScheduler;
  readonly clock: Clock;
  readonly trace?: (event: TraceEvent) => void;
  nextTraceNumber(): number;
  /** Logs a sentence about the node. `predicate` is what follows the node's name. */
  warn(node: RunningNode, predicate: string, fields?: Record<string, unknown>): void;
  /** Fails the whole network, which abandons every node before this call returns. */
  onNodeFailed(node: RunningNode, error: unknown): void;
}
