// How `millrace dev` follows the changes of its modules. The queue and its servers stay, and only the code is replaced.
import { formatDuration, messageOf } from '../../src/for-cli/basics.js';
import { internalsOf } from '../../src/for-cli/queue.js';
import type { Logger, Queue } from '../../src/index.js';
import { modulesAt, type LoadedModules } from '../input/modules.js';
import { sourceOf } from '../open-queue.js';
import { counted } from '../output/text.js';
import { WatchedModules } from './watched-modules.js';

export class Reloader {
  readonly #paths: readonly string[];
  readonly #modules: WatchedModules;
  readonly #logger: Logger;
  #serving: LoadedModules = { tasks: [], setups: [] };

  constructor(paths: readonly string[], logger: Logger) {
    this.#paths = paths;
    this.#modules = new WatchedModules(paths);
    this.#logger = logger;
  }

  /**
   * Loads the modules for the start. On a terminal it shows a mistake in them and goes on without tasks. Elsewhere it
   * throws, because a script that starts `dev` relies on the exit code. A path that is no module always throws.
   */
  async loadFirst(): Promise<LoadedModules> {
    for (const path of this.#paths) await modulesAt(path);
    try {
      this.#serving = await this.#modules.load();
    } catch (error) {
      if (!process.stderr.isTTY) throw error;
      this.#logger.error({}, `No tasks are served until this is mended. ${messageOf(error)}`);
    }
    return this.#serving;
  }

  /** Gives the queue the new code after each change, until `signal` aborts. It never rejects. */
  async follow(queue: Queue, graceMs: number, signal: AbortSignal): Promise<void> {
    const { replace, runningHandlers } = internalsOf(queue);
    const logger = this.#logger;
    while (!signal.aborted) {
      try {
        await this.#modules.changed(signal);
        const next = signal.aborted ? undefined : await this.#modules.load();
        if (!next || signal.aborted) return;
        const running = runningHandlers();
        if (running > 0 && this.#serving.setups.some(({ hasStop }) => hasStop)) {
          const wait = `Waiting up to ${formatDuration(graceMs)} for ${counted(running, 'task')}`;
          logger.info({ running }, `${wait} before the setups stop and the new code starts.`);
        }
        await replace(sourceOf(next), graceMs);
        this.#serving = next;
        const types = next.tasks.map(({ name }) => name);
        if (!signal.aborted) logger.info({ types }, `Reloaded. Tasks: ${types.join(', ') || 'none'}`);
      } catch (error) {
        if (!signal.aborted) logger.error({}, `The change is not in effect. ${messageOf(error)}`);
      }
    }
  }
}
