/** A gap this long between two checks means that the process did not run. */
const FREEZE_MS = 5000;

/**
 * Notices that the process has been frozen, as a serverless platform does between two calls. Its connections may have
 * died meanwhile without a sign. A long block of the event loop counts as a freeze too.
 */
export class FreezeDetector {
  // The wall clock is used because the steady clock stands still while a virtual machine is paused.
  #checkedAt = Date.now();

  /** Returns whether the process was frozen since the previous call. Call it at least once a second. */
  check(): boolean {
    const previous = this.#checkedAt;
    this.#checkedAt = Date.now();
    return this.#checkedAt - previous >= FREEZE_MS;
  }
}
