import type { Backend } from '../model/backend.js';
import { isMillraceError, messageOf } from '../model/errors.js';
import type { FlowSource } from '../model/flow-data.js';
import type { RawSchedule } from '../model/schedule.js';
import type { Logger } from '../util/logger.js';

/**
 * Remembers the flows and schedules that this process has declared, so that they can be stored again if the store loses
 * its data. `DataLossDetector` decides when that is needed.
 */
export class RememberedDeclarations {
  /**
   * A wrapper of the given backend that remembers what is declared through it. It is for this process's own calls. A
   * gateway serves its callers with the unwrapped backend, because a gateway holds no state for them.
   */
  readonly backend: Backend;
  readonly #inner: Backend;
  readonly #logger: Logger;
  /** The flows by name, in the order in which they were first published. That order puts sub-flows first. */
  readonly #flows = new Map<string, FlowSource>();
  readonly #schedules = new Map<string, RawSchedule>();

  constructor(inner: Backend, logger: Logger) {
    this.#inner = inner;
    this.#logger = logger;
    this.backend = {
      ...inner,
      publish: async (source) => {
        const publication = await inner.publish(source);
        this.#flows.set(publication.name, source);
        return publication;
      },
      schedule: async (spec) => {
        const schedule = await inner.schedule(spec);
        this.#schedules.set(spec.name, schedule);
        return schedule;
      },
      unschedule: (name) => {
        this.#schedules.delete(name);
        return inner.unschedule(name);
      },
      setPaused: async (target, paused) => {
        await inner.setPaused(target, paused);
        const schedule = 'schedule' in target && this.#schedules.get(target.schedule);
        if (schedule) this.#schedules.set(schedule.name, { ...schedule, paused });
      },
    };
  }

  /**
   * Reads how other processes have changed or removed the remembered schedules, so that a restore does not undo their
   * changes. It resolves with a function that applies those changes. The caller calls that function only once it knows
   * that the store had not lost its data at the time of the read.
   */
  async readChanges(): Promise<() => void> {
    const known = Array.from(this.#schedules.values());
    const stored = known.length > 0 ? await this.#inner.schedules(known.map(({ name }) => name)) : [];
    const found = new Map(stored.map((schedule) => [schedule.name, schedule]));
    return () =>
      known.forEach((schedule) => {
        const { name } = schedule;
        // This process has changed the schedule since the read began, so the read is out of date.
        if (this.#schedules.get(name) !== schedule) return;
        if (found.has(name)) this.#schedules.set(name, found.get(name)!);
        else this.#schedules.delete(name);
      });
  }

  /**
   * Stores the remembered flows and schedules again, except those that another process has declared since the loss. It
   * rejects for a failure that may pass, such as an outage, and only logs any other failure.
   */
  async restore(): Promise<void> {
    for (const [name, source] of this.#flows)
      await this.#restoreOne(`flow ${name}`, this.#inner.publish({ ...source, force: true, ifAbsent: true }));
    for (const [name, schedule] of this.#schedules)
      await this.#restoreOne(`schedule ${name}`, this.#inner.restoreSchedule(schedule));
  }

  async #restoreOne(label: string, restoring: Promise<unknown>): Promise<void> {
    try {
      await restoring;
    } catch (error) {
      if ((['UNAVAILABLE', 'QUEUE_FULL', 'CLOSED'] as const).some((code) => isMillraceError(error, code)))
        throw error;
      this.#logger.error({ err: error }, `The ${label} could not be declared again: ${messageOf(error)}`);
    }
  }
}
