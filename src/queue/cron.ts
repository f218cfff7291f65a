import { CronExpressionParser, type CronExpression } from 'cron-parser';
import { LRUCache } from 'lru-cache';
import { show } from '../model/checks.js';
import { invalid, messageOf } from '../model/errors.js';

export const DAY_MS = 86_400_000;
/** The most by which a time zone's clock is expected to jump, as at the start of daylight saving time. */
const LONGEST_JUMP_MS = 2 * 3_600_000;

/**
 * Finds the ticks of a cron line in a time zone. Across a clock change, a line that names hours follows the wall clock.
 * A time that is skipped ticks as much later as the clock jumped, and a time that occurs twice ticks the first time. A
 * line that matches every hour follows elapsed time instead.
 *
 * Near a clock change, the answers of `cron-parser` depend on the time from which it is asked. So it is never given the
 * time zone, and works on wall times only. A wall time is a reading of the zone's clock, written as if it were UTC. A
 * moment is a real timestamp.
 */
export class Cron {
  readonly #line: string;
  readonly #wallClock: Intl.DateTimeFormat;
  readonly #matchesEveryHour: boolean;

  constructor(line: string, timezone = 'UTC') {
    this.#line = line.trim();
    const numeric = 'numeric';
    const fields = { year: numeric, month: numeric, day: numeric, hour: numeric, minute: numeric } as const;
    try {
      const options = { ...fields, second: numeric, hourCycle: 'h23', timeZone: timezone } as const;
      this.#wallClock = new Intl.DateTimeFormat('en-US', options);
    } catch {
      throw invalid(
        'schedule.timezone',
        `must be an IANA name such as 'Europe/Paris', not ${show(timezone)}.`,
      );
    }
    try {
      const count = this.#line.split(/\s+/).length;
      if (count !== 5 && count !== 6 && !this.#line.startsWith('@')) {
        throw new Error(`it needs five fields, or six with seconds, and has ${count}`);
      }
      const expression = this.#parse(0);
      if (!expression.hasNext()) throw new Error('it never matches');
      this.#matchesEveryHour = expression.fields.hour.values.length === 24;
    } catch (error) {
      throw invalid('schedule.cron', `${show(line)} is not a cron line: ${messageOf(error)}.`);
    }
  }

  /** Returns the first tick strictly after `time`. */
  after(time: number): number {
    const offset = this.#offsetAt(time);
    const tick = this.#firstTick(time, time + offset);
    // If the clock goes back before that tick, or has just jumped forward, a wall time earlier than the current one may
    // still have its tick to come. So the search is repeated from the smaller offset.
    const earlier = Math.min(
      this.#offsetAt(tick),
      this.#matchesEveryHour ? offset : this.#offsetAt(time - LONGEST_JUMP_MS),
    );
    return earlier < offset ? Math.min(tick, this.#firstTick(time, time + earlier)) : tick;
  }

  /** Returns the moment of a wall time: the first if it occurs twice, and as much later as the clock jumped if never. */
  momentOf(wall: number): number {
    return this.#occurrencesOf(wall)[0] ?? wall - this.#offsetAt(wall - DAY_MS);
  }

  /**
   * Searches the matching wall times after `fromWall`, and returns the first of their moments that is after `after`.
   */
  #firstTick(after: number, fromWall: number): number {
    const wallTimes = this.#parse(fromWall);
    for (;;) {
      const tick = this.#momentsOf(wallTimes.next().getTime()).find((moment) => moment > after);
      if (tick !== undefined) return tick;
    }
  }

  /** Returns the moments at which a matching wall time ticks. Near a clock change there may be none, or two. */
  #momentsOf(wall: number): number[] {
    return this.#matchesEveryHour ? this.#occurrencesOf(wall) : [this.momentOf(wall)];
  }

  #occurrencesOf(wall: number): number[] {
    // The offsets of a day before and a day after are those on either side of any clock change.
    const candidates = [wall - DAY_MS, wall + DAY_MS].map((near) => wall - this.#offsetAt(near));
    return candidates.filter((moment) => moment + this.#offsetAt(moment) === wall);
  }

  #parse(wall: number): CronExpression {
    // The seed fixes the value of a hashed field (H), which would otherwise be drawn at random for every tick.
    return CronExpressionParser.parse(this.#line, {
      currentDate: new Date(wall),
      tz: 'UTC',
      hashSeed: this.#line,
    });
  }

  /** Returns by how many milliseconds the zone's clock is ahead of UTC at this moment. */
  #offsetAt(moment: number): number {
    const parts = this.#wallClock.formatToParts(moment);
    const part = (type: string): number => Number(parts.find((candidate) => candidate.type === type)!.value);
    const wall = Date.UTC(
      part('year'),
      part('month') - 1,
      part('day'),
      part('hour'),
      part('minute'),
      part('second'),
    );
    return wall - Math.floor(moment / 1000) * 1000;
  }
}

const cronCache = new LRUCache<string, Cron>({ max: 1000 });

/** Returns a cached `Cron`, because creating a time zone's formatter costs far more than finding a tick. */
export function cronOf(line: string, timezone?: string): Cron {
  const key = JSON.stringify([line, timezone]);
  if (!cronCache.has(key)) cronCache.set(key, new Cron(line, timezone));
  return cronCache.get(key)!;
}
