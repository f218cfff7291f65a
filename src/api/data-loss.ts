import type { Logger } from '../util/logger.js';
import type { RememberedDeclarations } from './declarations.js';

/** The least time from the end of one check to the start of the next. */
const COOLDOWN_MS = 2000;
/** How often a check also reads what other processes have changed in this process's schedules. */
const READ_CHANGES_EVERY_MS = 30_000;

/**
 * Reads the namespace's epoch: a random string that changes when the store has lost its data. It resolves with
 * undefined if the epoch cannot be learnt.
 */
export type ReadEpoch = () => Promise<string | undefined>;

/**
 * - `idle`: a check can start at once.
 * - `busy`: a check is running, or the cooldown after it is. A check that is requested meanwhile starts afterwards.
 * - `closed`: no check will start again.
 */
type DetectorPhase = 'idle' | 'busy' | 'closed';

/**
 * Notices that the store has lost its data, as when Redis restarts without persistence. It then logs a warning, and
 * stores again the flows and schedules that this process had declared. It checks only when `checkSoon` is called, so
 * that an idle process sends nothing.
 */
export class DataLossDetector {
  readonly #readEpoch: ReadEpoch;
  readonly #declarations: RememberedDeclarations;
  readonly #logger: Logger;
  /** The epoch that the latest check has read. */
  #epoch: string | undefined;
  /** Set from the moment a loss is noticed until restoring has succeeded, so that a later check can try again. */
  #mustRestore = false;
  #isCheckRequested = false;
  #readChangesAt = performance.now() + READ_CHANGES_EVERY_MS;
  #phase: DetectorPhase = 'idle';
  #cooldownTimer: NodeJS.Timeout | undefined;

  constructor(readEpoch: ReadEpoch, declarations: RememberedDeclarations, logger: Logger) {
    this.#readEpoch = readEpoch;
    this.#declarations = declarations;
    this.#logger = logger;
  }

  /** Starts a check now, or after the current check and its cooldown. A check that fails is repeated. */
  checkSoon(): void {
    this.#isCheckRequested = this.#phase === 'busy';
    if (this.#phase !== 'idle') return;
    this.#phase = 'busy';
    void this.#check()
      .catch(() => (this.#isCheckRequested = true))
      .then(() => {
        if (this.#phase === 'busy')
          this.#cooldownTimer = setTimeout(() => this.#endCooldown(), COOLDOWN_MS).unref();
      });
  }

  close(): void {
    this.#phase = 'closed';
    clearTimeout(this.#cooldownTimer);
  }

  #endCooldown(): void {
    this.#phase = 'idle';
    if (this.#isCheckRequested) this.checkSoon();
  }

  async #check(): Promise<void> {
    // Changes are read before the epoch and applied only if the epoch is still the same. Otherwise a schedule that
    // vanished in a data loss would look as if another process had removed it.
    const shouldReadChanges =
      performance.now() >= this.#readChangesAt && this.#epoch !== undefined && !this.#mustRestore;
    const applyChanges = shouldReadChanges ? await this.#declarations.readChanges() : undefined;
    const epoch = await this.#readEpoch();
    if (epoch === undefined) return;
    if (epoch !== (this.#epoch ?? epoch)) {
      this.#mustRestore = true;
      this.#logger.warn(
        {},
        "The store has lost this namespace's data: its tasks, runs, pauses and values are gone. Each live process " +
          'declares its own flows and schedules again, but those that others made must be made anew.',
      );
    } else if (applyChanges) {
      applyChanges();
      this.#readChangesAt = performance.now() + READ_CHANGES_EVERY_MS;
    }
    this.#epoch = epoch;
    if (this.#mustRestore) await this.#declarations.restore();
    this.#mustRestore = false;
  }
}
