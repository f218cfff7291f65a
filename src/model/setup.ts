// What a setup is: the options that users give to `setup()` (see src/api/define-setup.ts), and the definition that a
// queue reads.
import type { Middleware } from './context.js';
import type { ResultsStore } from './results-store.js';

declare const isSetupType: unique symbol;

/** What `setup()` returns. Export it beside your tasks, or list it in a queue's `tasks`. */
export interface Setup {
  /** Tells the compiler that this is a setup. The property does not exist at run time. */
  readonly [isSetupType]: true;
}

/** The options of `setup()`. */
export interface SetupOptions {
  /**
   * Called before any task is taken, and before the process counts as ready. If it throws, `createQueue` rejects and
   * the command ends, with the error's message.
   */
  start?(): unknown;
  /**
   * Called when the queue closes, after the last handler has ended or was aborted. It gets what is left of the grace
   * period, and at least 2 s. If it throws or takes longer, that is logged and the queue closes all the same.
   */
  stop?(): unknown;
  /** Functions that wrap every attempt, the first one outermost. They run inside the queue's own `middleware`. */
  middleware?: readonly Middleware[];
  /** A store that holds the outputs, like the queue's option `results`. That option wins if both are given. */
  results?: ResultsStore;
}

/** What a `Setup` holds at run time. */
export interface SetupDefinition {
  readonly middleware: readonly Middleware[];
  readonly results: ResultsStore | undefined;
  readonly hasStop: boolean;
  /** When `setup()` was called, on a clock that all copies of the package share. */
  readonly definedAt: bigint;
  /** Adds a user of the setup. The first user calls `start`, and the others wait for that call. */
  acquire(): Promise<void>;
  /** Removes a user of the setup. The last user calls `stop`, and rejects if that throws or takes over `maxMs`. */
  release(maxMs: number): Promise<void>;
}

/** The key that marks an object as a setup. It is a registered symbol, so other copies of the package know it too. */
export const SETUP_MARK = Symbol.for('millrace.setup');

export function isSetup(value: unknown): value is Setup & SetupDefinition {
  return typeof value === 'object' && value !== null && SETUP_MARK in value;
}

/**
 * Returns the setups among the exports of modules, in the order in which they were defined. A setup thereby follows
 * those of the modules that its own module imports. The exports' own order would be that of the alphabet.
 */
export function setupsAmong(exported: readonly unknown[]): (Setup & SetupDefinition)[] {
  return [...new Set(exported.filter(isSetup))].sort((a, b) => Number(a.definedAt - b.definedAt));
}
