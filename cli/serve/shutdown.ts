import { constants } from 'node:os';
import { deferred } from '../../src/for-cli/basics.js';

const SIGNALS = ['SIGTERM', 'SIGINT'] as const;

/**
 * What a signal does.
 * - `starting`: there is no work to finish yet, so a signal ends the process with exit code 0.
 * - `serving`: a signal asks the command to finish its work and stop.
 * - `draining`: one signal has come, and a second ends the process at once.
 */
type ShutdownSignalsPhase = 'starting' | 'serving' | 'draining';

/** Handles SIGTERM and SIGINT for a command that finishes its work before it stops. */
export class ShutdownSignals {
  readonly #request = deferred<NodeJS.Signals>();
  #phase: ShutdownSignalsPhase = 'starting';

  constructor() {
    for (const signal of SIGNALS) process.on(signal, () => this.#onSignal(signal));
  }

  get draining(): boolean {
    return this.#phase === 'draining';
  }

  /** Marks the end of the start-up, and resolves at the next signal. */
  requested(): Promise<NodeJS.Signals> {
    this.#phase = 'serving';
    return this.#request.promise;
  }

  #onSignal(signal: NodeJS.Signals): void {
    if (this.#phase === 'starting') process.exit(0);
    if (this.#phase === 'draining') exitFor(signal);
    this.#phase = 'draining';
    this.#request.resolve(signal);
  }
}

/** Makes a signal end the process as it would by default, but only after `close`. A second signal does not wait. */
export function closeOnSignal(close: () => Promise<void>): void {
  void new ShutdownSignals().requested().then((signal) => close().finally(() => exitFor(signal)));
}

function exitFor(signal: NodeJS.Signals): never {
  process.exit(128 + constants.signals[signal]);
}
