import { ignore } from '../../model/errors.js';

/**
 * The promise of a durable step. It reports when the handler begins to wait for it, because a wait that was only
 * started, and is awaited later, is no reason to suspend the handler. `await` calls `then` only on a subclass.
 */
export class StepPromise extends Promise<unknown> {
  static override readonly [Symbol.species] = Promise;
  onAwait: (() => void) | undefined;

  override then<Value = unknown, Recovered = never>(
    onValue?: ((value: unknown) => Value | PromiseLike<Value>) | null,
    onError?: ((error: unknown) => Recovered | PromiseLike<Recovered>) | null,
  ): Promise<Value | Recovered> {
    this.onAwait?.();
    return super.then(onValue, onError);
  }

  /** Keeps Node from reporting a rejection as unhandled. The handler may await the step later, or drop it. */
  markHandled(): void {
    super.then(undefined, ignore);
  }
}
