// Starts and stops the setups of one queue.
import { messageOf, MillraceError } from '../model/errors.js';
import type { SetupDefinition } from '../model/setup.js';
import type { Logger } from '../util/logger.js';

/**
 * The least time that a `stop` gets, even if the handlers have used up the grace period. With the default period, that
 * still fits in the 30 s after which Kubernetes and others kill a process.
 */
const MIN_STOP_MS = 2000;

/** The setups that a queue has started and not yet stopped. */
export class StartedSetups {
  readonly #started: SetupDefinition[] = [];
  readonly #logger: Logger;

  constructor(logger: Logger) {
    this.#logger = logger;
  }

  get hasAnyStop(): boolean {
    return this.#started.some(({ hasStop }) => hasStop);
  }

  /**
   * Starts the setups one after another, and leaves out the rest once `closing` has aborted. If one throws, those
   * before it stay started until `stop` is called.
   */
  async start(setups: readonly SetupDefinition[], closing: AbortSignal): Promise<void> {
    for (const setup of setups) {
      if (closing.aborted) return;
      await setup.acquire().catch((cause: unknown) => {
        throw new MillraceError('UNAVAILABLE', `A setup could not start: ${messageOf(cause)}`, { cause });
      });
      this.#started.push(setup);
    }
  }

  /** Stops the setups, last one first. It never rejects. `deadline` is a time of `performance.now()`. */
  async stop(deadline: number): Promise<void> {
    for (const setup of this.#started.splice(0).reverse()) {
      await setup
        .release(Math.max(Math.ceil(deadline - performance.now()), MIN_STOP_MS))
        .catch((error: unknown) =>
          this.#logger.error({ err: error }, `A setup could not stop: ${messageOf(error)}`),
        );
    }
  }
}
