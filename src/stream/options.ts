// The options that a user gives when adding a node or stopping a network, and the checks of their values. Networks
// that are built in code and networks that are read from a file share these checks.
import { checkInteger, show } from '../model/checks.js';
import type { Duration } from '../model/duration.js';
import { invalid } from '../model/errors.js';

/** The keys of `StageOptions`. */
export const STAGE_KEYS = ['name', 'buffer'];
/** The keys of `NodeOptions`. */
export const NODE_KEYS = [...STAGE_KEYS, 'concurrency', 'ordered', 'key'];
const MAX_CONCURRENCY = 10_000;

/** The options that every operator takes. */
export interface StageOptions {
  /** The node's name in errors, statistics and graphs. The default is the operator's name, numbered if it is taken. */
  name?: string;
  /** How many items each link into the node holds. The default is the network's `buffer`. */
  buffer?: number;
}

/** The options of a node that can work on several items at once. */
export interface NodeOptions<Item = unknown> extends StageOptions {
  /** The number of parallel instances. The default is 1. */
  concurrency?: number;
  /** Whether the output keeps the order of the input. The default is true. */
  ordered?: boolean;
  /** Returns an item's key. Items with the same key go to the same instance, in order. */
  key?: (item: Item) => unknown;
}

export type ParamsOption<Params> = undefined extends Params ? { params?: Params } : { params: Params };

/** The arguments of `add` and `pipe` after the definition. They may be left out unless the node needs `params`. */
export type AddArgs<Item, Params> = undefined extends Params
  ? [options?: NodeOptions<Item> & ParamsOption<Params>]
  : [options: NodeOptions<Item> & ParamsOption<Params>];

/** The options of `add` and `pipe`, without the types of the node's items and params. */
export type AddOptions = NodeOptions<never> & { params?: unknown };

export interface StopOptions {
  /** How long the items under way may take before they are dropped. The default is 25 seconds. */
  grace?: Duration;
}

export function checkBuffer(value: unknown, path: string): number {
  return value === Infinity ? value : checkInteger(value, path, 1);
}

export function checkConcurrency(value: unknown, path: string): number {
  return checkInteger(value, path, 1, MAX_CONCURRENCY);
}

export function checkFlag(value: unknown, path: string): boolean {
  if (typeof value !== 'boolean') throw invalid(path, `must be true or false, not ${show(value)}.`);
  return value;
}
