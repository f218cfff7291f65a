// The flags that set a task's push options, which `push`, `run` and `schedule add` share.
import { Option, type Command } from 'commander';
import {
  checkName,
  withoutUndefined,
  createIdGenerator,
  optional,
  parsePushSettings,
  show,
  type Metadata,
  type PushSpec,
} from '../../src/for-cli/basics.js';
import type { PushOptions, RetryOptions } from '../../src/index.js';
import { inUserTerms, usageError, type OptionLabels } from '../failure.js';
import { numeric, repeated } from './flag-values.js';
import { readJson } from './read-json.js';

type OptionWithOtherFlags = 'retry' | 'metadata' | 'version' | 'targets' | 'throttle' | 'debounce';

export interface PushFlags extends Omit<PushOptions, OptionWithOtherFlags> {
  /** The key of the option `throttle`. */
  throttle?: string;
  throttlePer?: string;
  /** The key of the option `debounce`. */
  debounce?: string;
  debounceWait?: string;
  debounceMaxWait?: string;
  attempts?: number;
  retryDelay?: string;
  retryFactor?: number;
  retryMaxDelay?: string;
  retryJitter?: number;
  metadata?: string[];
  flowVersion?: number;
  target?: string[];
}

const FLAG_OF_OPTION = {
  id: '--id',
  delay: '--delay',
  at: '--at',
  expiresIn: '--expires-in',
  priority: '--priority',
  key: '--key',
  group: '--group',
  unique: '--unique',
  throttle: '--throttle',
  'throttle.key': '--throttle',
  'throttle.per': '--throttle-per',
  debounce: '--debounce',
  'debounce.key': '--debounce',
  'debounce.wait': '--debounce-wait',
  'debounce.maxWait': '--debounce-max-wait',
  timeout: '--timeout',
  metadata: '--metadata',
  version: '--flow-version',
  targets: '--target',
  'retry.attempts': '--attempts',
  'retry.delay': '--retry-delay',
  'retry.factor': '--retry-factor',
  'retry.maxDelay': '--retry-max-delay',
  'retry.jitter': '--retry-jitter',
};

/**
 * Returns the flag for each push option. `root` is the options' path in the library's errors, such as
 * `schedule.options`.
 */
export function pushLabels(root: string): OptionLabels {
  return Object.fromEntries(Object.entries(FLAG_OF_OPTION).map(([name, flag]) => [`${root}.${name}`, flag]));
}

export function addPushFlags(command: Command): Command {
  command
    .optionsGroup('Task options:')
    .option('--id <id>', 'your own id for the task; pushing the same task again changes nothing')
    .option('--delay <duration>', 'start no sooner than this long from now')
    .addOption(
      new Option('--at <time>', 'start no sooner than this, such as 2030-01-31T09:00:00Z')
        .argParser(numeric)
        .conflicts('delay'),
    );
  return addTaskFlags(command)
    .optionsGroup('No duplicate work:')
    .option('--unique <value>', 'while a task of this type and value is unfinished, use that one')
    .option('--throttle <key>', 'use the task that a push of this type and key added within --throttle-per')
    .option('--throttle-per <duration>', 'for how long the first push wins')
    .option('--debounce <key>', 'merge the pushes of this type and key into one task with the last input')
    .option('--debounce-wait <duration>', 'start once the pushes have paused for this long')
    .option('--debounce-max-wait <duration>', 'start no later than this long after the first push');
}

/** Adds the flags for those push options that the tasks of a schedule can have too. */
export function addTaskFlags(command: Command): Command {
  return command
    .optionsGroup('Task options:')
    .option('--expires-in <duration>', 'fail the task if it is still waiting after this long')
    .option('--priority <n>', 'a task with a higher priority starts first (default: 0)', numeric)
    .option('--key <key>', 'tasks that share a key run one at a time, in order')
    .option('--group <group>', "the task's group, such as a customer; the groups of a type take turns")
    .option('--timeout <duration>', 'the longest that one attempt may take')
    .option('--attempts <n>', "attempts in all; replaces the task's own retry", numeric)
    .option('--retry-delay <duration>', 'the wait before the second attempt')
    .option('--retry-factor <n>', 'each further wait between attempts is this many times the last', numeric)
    .option('--retry-max-delay <duration>', 'the longest wait between attempts')
    .option(
      '--retry-jitter <share>',
      'move each wait between attempts at random by up to this share, from 0 to 1',
      numeric,
    )
    .option(
      '--metadata <name=value>',
      'a name and a text that the handler gets in ctx.metadata; repeatable',
      repeated,
    )
    .option('--flow-version <n>', 'for a flow: the version to run (default: the latest)', numeric)
    .option('--target <node>', 'for a DAG: run only this node and what it needs; repeatable', repeated);
}

export function pushOptionsOf(flags: PushFlags): PushOptions {
  const { id, delay, at, expiresIn, priority, key, timeout, flowVersion: version, target: targets } = flags;
  const metadata = optional(flags.metadata, metadataOf);
  return withoutUndefined({
    id,
    delay,
    at,
    expiresIn,
    priority,
    key,
    group: flags.group,
    unique: flags.unique,
    throttle: throttleOf(flags),
    debounce: debounceOf(flags),
    timeout,
    retry: retryOf(flags),
    metadata,
    version,
    targets,
  });
}

/** Makes one checked task from the arguments and flags of `push` or `run`. */
export function pushSpecOf(
  call: { type: string; input: string | undefined; flags: PushFlags },
  maxValueBytes: number,
): Promise<PushSpec> {
  const options = pushOptionsOf(call.flags);
  return inUserTerms(pushLabels('options'), async () => ({
    type: checkName(call.type, 'type'),
    id: checkName(options.id ?? createIdGenerator()(), 'options.id'),
    hasNewId: options.id === undefined,
    settings: parsePushSettings(options),
    inputJson: await readJson(call.input, 'input', maxValueBytes),
  }));
}

function throttleOf({ throttle: key, throttlePer: per }: PushFlags): PushOptions['throttle'] {
  if (key !== undefined && per !== undefined) return { key, per };
  if ((key ?? per) === undefined) return undefined;
  throw usageError('A throttle needs both --throttle-per and a key, from --throttle or --throttle-field.');
}

function debounceOf(flags: PushFlags): PushOptions['debounce'] {
  const { debounce: key, debounceWait: wait, debounceMaxWait: maxWait } = flags;
  if (key !== undefined && wait !== undefined) return { key, wait, maxWait };
  if ((key ?? wait ?? maxWait) === undefined) return undefined;
  throw usageError('A debounce needs both --debounce-wait and a key, from --debounce or --debounce-field.');
}

function retryOf(flags: PushFlags): RetryOptions | undefined {
  const { attempts, retryDelay, retryFactor, retryMaxDelay, retryJitter } = flags;
  const waits = withoutUndefined({
    delay: retryDelay,
    factor: retryFactor,
    maxDelay: retryMaxDelay,
    jitter: retryJitter,
  });
  if (attempts !== undefined) return { attempts, ...waits };
  if (Object.keys(waits).length === 0) return undefined;
  throw usageError("The --retry-* flags need --attempts, since together they replace the task's own retry.");
}

function metadataOf(pairs: readonly string[]): Metadata {
  return Object.fromEntries(
    pairs.map((pair) => {
      const cut = pair.indexOf('=');
      if (cut < 1) throw usageError(`--metadata must be name=value, not ${show(pair)}.`);
      return [pair.slice(0, cut), pair.slice(cut + 1)];
    }),
  );
}
