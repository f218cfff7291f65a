// The types that all kinds of window share.
import type { NodeContext, NodeInstance, Port } from '../definition.js';

export interface Window<Item, Key = undefined> {
  /** What `by` returned for the items. It is undefined without `by`. */
  key: Key;
  /** Where the window starts, inclusive. This is a time, or for a window by count an index among the key's items. */
  start: number;
  /** Where the window ends, exclusive. */
  end: number;
  /** The items, in the order of their arrival. In a `span` with `every: 'item'`, they are in time order. */
  items: Item[];
}

export type WindowContext<Item> = NodeContext<{ out: Port<Window<Item, unknown>>; late: Port<Item> }>;
export type WindowInstance<Item> = NodeInstance<{ in: Port<Item> }>;

export interface WindowShape<Item> {
  /** The length of a window, in items or in milliseconds. */
  readonly size: number;
  /** The distance from one window's start to the next, in the same unit. */
  readonly step: number;
  keyOf(item: Item): unknown;
}
