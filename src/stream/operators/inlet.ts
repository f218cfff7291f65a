import Denque from 'denque';
import { MillraceError } from '../../model/errors.js';
import { Notifier, deferred, type Deferred } from '../../util/async.js';
import { node, port } from '../definition.js';
import type { SourceNode } from './sources.js';

export interface InletControls<Item> {
  /** Adds an item. The promise stays pending while the inlet's buffer is full, and rejects if the inlet is closed. */
  write(item: Item): Promise<void>;
  /** Ends the stream after the items that have been written. The inlet opens again when the network is run again. */
  close(): void;
}

type InletPhase =
  /** Writes are accepted, also before the network has started. */
  | 'open'
  /** Writes are refused. The source emits the items that are left, and then ends. */
  | 'closed'
  /** The source has ended, and writes are refused. The next start of the network opens the inlet again. */
  | 'ended';

/**
 * What lies behind `net.inlet()`. It keeps the items that the user writes through `controls`, until the source `node`
 * emits them. It lasts as long as the network, so items can be written before the start.
 */
export class InletBuffer<Item> {
  readonly #capacity: number;
  readonly #items = new Denque<Item>();
  /** A pending write for each item beyond the capacity. Those items are in `#items` too. */
  readonly #pendingWrites = new Denque<Deferred<void>>();
  readonly #changed = new Notifier();
  #phase: InletPhase = 'open';

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  readonly controls: InletControls<Item> = {
    write: (item) => {
      if (this.#phase !== 'open') return Promise.reject(closedInletError());
      this.#changed.notify();
      if (this.#items.push(item) <= this.#capacity) return Promise.resolve();
      const write = deferred();
      this.#pendingWrites.push(write);
      return write.promise;
    },
    close: () => {
      if (this.#phase === 'open') this.#phase = 'closed';
      this.#changed.notify();
    },
  };

  readonly node: SourceNode<Item> = node({
    name: 'inlet',
    outputs: { out: port<Item>() },
    create: ({ emit, signal }) => {
      if (this.#phase === 'ended') this.#phase = 'open';
      signal.addEventListener('abort', this.controls.close);
      return {
        produce: async () => {
          while (this.#items.length > 0 || this.#phase === 'open') {
            // The loop waits either for room or for the next write.
            const wait = this.#items.length > 0 ? emit.out(this.#take()) : this.#changed.wait();
            if (wait) await wait;
          }
        },
        close: () => {
          this.#phase = 'ended';
          this.#items.clear();
          while (this.#pendingWrites.length > 0) this.#pendingWrites.shift()!.reject(closedInletError());
        },
      };
    },
  });

  /** Removes the oldest item, which makes room for the oldest pending write. */
  #take(): Item {
    this.#pendingWrites.shift()?.resolve();
    return this.#items.shift()!;
  }
}

function closedInletError(): MillraceError {
  return new MillraceError('CLOSED', 'The inlet is closed, or its network has stopped.');
}
