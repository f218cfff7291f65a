// Reads a command's settings from millrace.yaml, from `MILLRACE_*` variables and from flags. catalog.ts lists the
// settings.
import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';
import type { Command } from 'commander';
import {
  checkChoice,
  checkInteger,
  DEFAULT_MAX_VALUE_BYTES,
  optional,
  parseDuration,
  show,
} from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import { numeric } from '../input/flag-values.js';
import { flagOf, infoOf, settingsOf, variableOf, type SettingName } from './catalog.js';

const DEFAULT_FILE = 'millrace.yaml';
const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;
const ON = /^(true|yes|on|1)$/i;
const OFF = /^(false|no|off|0)$/i;

/**
 * The level of each place where a setting can be given. A value from a higher level overrides one from a lower level.
 */
export const LEVELS = { file: 1, variable: 2, flag: 3 } as const;

/** One value of a setting, and where it came from. */
interface GivenSetting {
  readonly name: SettingName;
  readonly text: string;
  /**
   * The value as a file has it. It differs from `text` for a relative path, which `text` has behind the file's
   * folder.
   */
  readonly written?: string;
  /** The folder of the file that the value came from. */
  readonly folder?: string;
  readonly level: number;
  /** What messages call the value: `--lease`, `MILLRACE_LEASE` or `millrace.yaml:3: lease`. */
  readonly label: string;
}

/** The settings of one call of the command, each with the place that it came from. */
export class Settings {
  readonly #all: readonly GivenSetting[];
  readonly #given: Map<SettingName, GivenSetting>;

  /** `given` must be in order of rising level, because the last value of a setting wins. */
  constructor(given: readonly GivenSetting[]) {
    this.#all = given;
    this.#given = new Map(given.map((setting) => [setting.name, setting]));
  }

  text(name: SettingName): string | undefined {
    return this.#given.get(name)?.text;
  }

  number(name: SettingName): number | undefined {
    return optional(this.text(name), Number);
  }

  /** Returns whether a switch is on, or undefined if it is not given. */
  isOn(name: SettingName): boolean | undefined {
    return optional(this.text(name), (text) => ON.test(text));
  }

  /** Returns every value of a setting that repeats: those from the file, and then those from flags. */
  list(name: SettingName, { asWritten = false } = {}): string[] {
    return this.#all
      .filter((given) => given.name === name)
      .map(({ text, written = text }) => (asWritten ? written : text));
  }

  /** Returns what messages call the setting. One that is not given is called by its flag. */
  label(name: SettingName): string {
    return this.#given.get(name)?.label ?? flagOf(name);
  }

  /** Returns the folder from which relative paths inside the value start, or undefined for the current folder. */
  folder(name: SettingName): string | undefined {
    return this.#given.get(name)?.folder;
  }

  /** Returns the level (see `LEVELS`) at which the setting is given, or 0 if it is not given. */
  level(name: SettingName): number {
    return this.#given.get(name)?.level ?? 0;
  }

  get logLevel(): string {
    return this.text('logLevel') ?? 'info';
  }

  get maxValueBytes(): number {
    return this.number('maxValueBytes') ?? DEFAULT_MAX_VALUE_BYTES;
  }
}

export async function loadSettings(command: Command): Promise<Settings> {
  const flags = command.opts<Partial<Record<SettingName, string | string[] | true>> & { config?: string }>();
  const names = settingsOf(command);
  const given = (await fromFile(flags.config)).filter(({ name }) => names.includes(name));
  for (const name of names.filter((name) => !infoOf(name).many)) {
    const text = process.env[variableOf(name)]?.trim();
    if (text) given.push(checked({ name, text, level: LEVELS.variable, label: variableOf(name) }));
  }
  for (const name of names) {
    for (const text of [flags[name] ?? []].flat().map(String)) {
      // An empty flag most likely comes from an unset shell variable. Using a default could send the call to another
      // queue.
      if (text === '') throw usageError(`${flagOf(name)} must not be empty.`);
      given.push(checked({ name, text, level: LEVELS.flag, label: flagOf(name) }));
    }
  }
  return new Settings(given);
}

async function fromFile(flag: string | undefined): Promise<GivenSetting[]> {
  const chosen = flag ?? (process.env[variableOf('config')] || undefined);
  if (chosen === undefined && !existsSync(DEFAULT_FILE)) return [];
  const { readConfigFile } = await import('./config-file.js');
  const file = chosen ?? DEFAULT_FILE;
  return (await readConfigFile(file))
    .filter(({ text }) => text !== '')
    .map(({ name, text, place }) => {
      const isRelative = infoOf(name).value === 'path' && !isAbsolute(text);
      const label = `${place}: ${name}`;
      return checked({
        name,
        text: isRelative ? join(dirname(file), text) : text,
        written: text,
        folder: dirname(file),
        level: LEVELS.file,
        label,
      });
    });
}

function checked(given: GivenSetting): GivenSetting {
  const { value } = infoOf(given.name);
  if (value === 'n') checkInteger(numeric(given.text), given.label, 0);
  if (value === 'duration') parseDuration(given.text, given.label);
  if (value === 'level') checkChoice(given.text, LOG_LEVELS, given.label);
  if (value === 'switch' && !ON.test(given.text) && !OFF.test(given.text)) {
    throw usageError(`${given.label} must be true or false, not ${show(given.text)}.`);
  }
  return given;
}
