// The two ways in which code outside a network reads a stream: `collect()` and `for await`. Each adds a sink to the
// network, and starts the network if nobody else has. The controller removes the sink before the network runs again.
import { ignore } from '../model/errors.js';
import { deferred, type Deferred } from '../util/async.js';
import type { NetworkController } from './controller.js';
import { node, port, type NodeDefinition } from './definition.js';
import type { NetworkRuntime } from './runtime/runtime.js';

/** The stream that is to be read. */
export interface StreamToRead {
  readonly controller: NetworkController;
  /** Adds the sink to the network and connects the stream to it. */
  addSink(sink: NodeDefinition): void;
}

/** A promise that starts its work only when it is awaited, so that a user can go on wiring after `collect()`. */
class LazyPromise<T> extends Promise<T> {
  static override readonly [Symbol.species] = Promise;
  readonly #work: () => Promise<T>;
  #started: Promise<T> | undefined;

  constructor(work: () => Promise<T>) {
    super(ignore);
    this.#work = work;
  }

  override then<Value = T, Other = never>(
    onValue?: ((value: T) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Other | PromiseLike<Other>) | null,
  ): Promise<Value | Other> {
    // The work starts a microtask later, because the caller's next statement may be `run()` with a signal.
    this.#started ??= Promise.resolve().then(this.#work);
    return this.#started.then(onValue, onError);
  }
}

/** Follows one sink and the runtime that it is part of, so that the sink's reader knows when to stop waiting. */
class SinkTracker {
  readonly #controller: NetworkController;
  readonly #sinkClosed = deferred();
  #runtime: NetworkRuntime | undefined;
  #hasStartedNetwork = false;

  constructor(controller: NetworkController) {
    this.#controller = controller;
  }

  onSinkCreated(): void {
    this.#runtime = this.#controller.activeRuntime;
  }

  onSinkClosed(): void {
    this.#sinkClosed.resolve();
  }

  /** Starts the network, unless the sink is already part of a runtime. That runtime may have ended by now. */
  ensureStarted(): void {
    if (this.#runtime) return;
    this.#hasStartedNetwork = !this.#controller.activeRuntime;
    this.#runtime = this.#controller.run();
  }

  /**
   * Resolves when the sink has closed, and rejects if the network has failed by then. A reader that started the
   * network and is its only sink waits for the whole network instead. Nobody else would wait for the other nodes to
   * close, or learn of their errors.
   */
  async waitForEnd(): Promise<void> {
    const runtime = this.#runtime!;
    await Promise.race([this.#sinkClosed.promise, runtime.done]);
    const sinks = Array.from(runtime.nodes.keys()).filter(
      ({ definition }) => Object.keys(definition.outputs).length === 0,
    );
    if (runtime.failure || (this.#hasStartedNetwork && sinks.length === 1)) await runtime.done;
  }
}

/** Adds a sink that gathers all items, and returns the promise of them. */
export function collect<Item>({ controller, addSink }: StreamToRead): Promise<Item[]> {
  const items: Item[] = [];
  const tracker = new SinkTracker(controller);
  addSink(
    node({
      name: 'collect',
      inputs: { in: port<Item>() },
      create() {
        tracker.onSinkCreated();
        return { on: { in: (item) => void items.push(item) }, close: () => tracker.onSinkClosed() };
      },
    }),
  );
  return new LazyPromise(async () => {
    tracker.ensureStarted();
    await tracker.waitForEnd();
    return items;
  });
}

/**
 * Adds a sink that hands its items to the returned iterator, one at a time. The sink's call for an item lasts until
 * the loop has taken that item, so a slow loop slows the network.
 */
export function iterate<Item>({ controller, addSink }: StreamToRead): AsyncIterator<Item> {
  const tracker = new SinkTracker(controller);
  /** The item that the sink has and the loop has not taken yet. */
  let offer: { item: Item; taken: Deferred<void> } | undefined;
  /** Resolved to wake the loop, when there is an item or no more will come. */
  let loopWait: Deferred<void> | undefined;
  let finishSink = ignore;
  let isOver = false;
  const releaseOffer = (): void => {
    offer?.taken.resolve();
    offer = undefined;
  };
  addSink(
    node({
      name: 'iterate',
      inputs: { in: port<Item>() },
      create(ctx) {
        tracker.onSinkCreated();
        finishSink = ctx.finish;
        if (isOver) finishSink();
        ctx.signal.addEventListener('abort', releaseOffer);
        return {
          on: {
            in(item) {
              offer = { item, taken: deferred() };
              loopWait?.resolve();
              return offer.taken.promise;
            },
          },
          close: () => tracker.onSinkClosed(),
        };
      },
    }),
  );

  async function* read(): AsyncGenerator<Item> {
    tracker.ensureStarted();
    const ended = tracker.waitForEnd().finally(() => {
      isOver = true;
      loopWait?.resolve();
    });
    // A failure is thrown by the `await` below. Until then it must not count as an unhandled rejection.
    ended.catch(ignore);
    try {
      while (!isOver) {
        if (!offer) {
          loopWait = deferred();
          await loopWait.promise;
        }
        if (!offer) continue;
        const { item } = offer;
        releaseOffer();
        yield item;
      }
    } finally {
      // This also runs when the user leaves the loop early. Finishing the sink ends the nodes that fed only the sink.
      isOver = true;
      finishSink();
      releaseOffer();
      await ended;
    }
  }
  return read();
}
