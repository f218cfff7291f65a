// Checks the settings of `deploy` and `manifests`, fills in the defaults, and gives the result as a `FleetSpec`.
import { sep } from 'node:path';
import {
  checkChoice,
  checkInteger,
  DEFAULT_GRACE_MS,
  optional,
  parseDuration,
  show,
} from '../../src/for-cli/basics.js';
import { addressOf, parseQueueOptions, parseRedisUrl } from '../../src/for-cli/options.js';
import { usageError } from '../failure.js';
import {
  PROCESS_SETTINGS,
  SETTING_NAMES,
  variableOf,
  WORKER_SETTINGS,
  type SettingName,
} from '../settings/catalog.js';
import { redisUrlOf, withQueueOptions } from '../settings/queue-settings.js';
import type { Settings } from '../settings/settings.js';
import { FleetNames } from './names.js';

export const DEFAULT_REPLICAS = 2;
export const MAX_REPLICAS = 10_000;

/** Linux refuses to start a program that has an environment variable of 128 KiB or more. */
const MAX_VARIABLE_BYTES = 127 * 1024;
const BYTE_UNITS: Record<string, number> = { M: 1e6, G: 1e9, T: 1e12, Mi: 2 ** 20, Gi: 2 ** 30, Ti: 2 ** 40 };
/** The forms that a setting's value can be required to have, each as a pattern and its description for a message. */
const FORMS = {
  size: [/^(?!0+(\.0+)?\D*$)\d+(\.\d+)?[MGT]i?$/, 'a size such as 512Mi or 2Gi'],
  cpu: [/^(?!0+(\.0+)?m?$)(\d+m|\d+(\.\d{1,3})?)$/, 'a share of a core such as 250m, 0.5 or 2'],
  image: [/^[a-z\d][\w.:/@-]*$/i, 'an image such as registry.example.com/shop/worker:1.4'],
  name: [
    /^[a-z\d]([a-z\d.-]{0,251}[a-z\d])?$/,
    'a Kubernetes name: lower-case letters, digits, dots and dashes',
  ],
} as const;

export interface Autoscaling {
  readonly by: 'cpu' | 'backlog';
  readonly min: number;
  readonly max: number;
  /** The load to aim for: a percentage of the requested CPU, or a number of tasks for each worker. */
  readonly target: number;
}

/** A Redis that is deployed as part of the fleet. */
export interface OwnRedis {
  readonly image: string;
  readonly memory: string;
  readonly fsync: string;
  readonly storage: string;
  readonly storageClass?: string;
}

/** The checked settings that decide what a fleet's objects contain. */
export interface FleetSpec {
  readonly names: FleetNames;
  /** The paths of the user's modules. They are on this machine, or inside `image` if that is given. */
  readonly modules: readonly string[];
  /** The modules that the user has named for the gateways. They are inside `gatewayImage` if that is given. */
  readonly gatewayModules: readonly string[];
  readonly image?: string;
  readonly gatewayImage?: string;
  readonly nodeImage: string;
  readonly pullSecrets: readonly string[];
  readonly serviceAccount?: string;
  /** The numbers of pods. A number is absent if the user has not given it. */
  readonly replicas: { readonly worker?: number; readonly gateway?: number };
  readonly autoscaling?: Autoscaling;
  readonly cpu: string;
  readonly memory: string;
  readonly graceMs: number;
  /** The environment variables that the settings give to each kind of pod, and to any that runs the user's code. */
  readonly variables: Record<'worker' | 'gateway' | 'user', ReadonlyMap<string, string>>;
  readonly envSecrets: readonly string[];
  /** The URL of a managed Redis, or the description of the fleet's own. */
  readonly redis: string | OwnRedis;
}

export async function fleetSpecOf(settings: Settings, modulesGiven: readonly string[]): Promise<FleetSpec> {
  const names = new FleetNames(settings);
  const image = settingInForm(settings, 'image', 'image');
  const modules =
    modulesGiven.length > 0 ? modulesGiven : settings.list('modules', { asWritten: image !== undefined });
  if (modules.length === 0) {
    throw usageError(
      'Name the modules that export the tasks, such as tasks.ts, here or as modules in millrace.yaml.',
    );
  }
  const namesGatewayModules = settings.level('gatewayModule') > 0;
  // With --image, the user's modules exist only in that image, so gateways that need one of them run from it too.
  const gatewayImage =
    settingInForm(settings, 'gatewayImage', 'image') ?? (namesGatewayModules ? image : undefined);
  const gatewayModules = settings.list('gatewayModule', { asWritten: gatewayImage !== undefined });
  // The queue's options are checked here, so that a mistake is reported now and not by a pod that keeps crashing.
  await withQueueOptions(settings, parseQueueOptions);
  const autoscaling = autoscalingOf(settings);
  const asVariables = (chosen: readonly SettingName[]): [string, string][] =>
    chosen.flatMap((name) => optional(settings.text(name), (text) => [[variableOf(name), text]]) ?? []);
  return {
    names,
    modules: image ? modules.map(inImage) : modules,
    gatewayModules: gatewayImage ? gatewayModules.map(inImage) : gatewayModules,
    image,
    gatewayImage,
    nodeImage: settingInForm(settings, 'nodeImage', 'image') ?? 'node:24-slim',
    pullSecrets: objectNames(settings, 'pullSecret'),
    serviceAccount: settingInForm(settings, 'serviceAccount', 'name'),
    replicas: {
      worker: countSetting(settings, 'workers', 0),
      gateway: countSetting(settings, 'gateways', 1),
    },
    autoscaling,
    cpu: settingInForm(settings, 'cpu', 'cpu') ?? '250m',
    memory: settingInForm(settings, 'memory', 'size') ?? '512Mi',
    graceMs: parseDuration(settings.text('grace') ?? DEFAULT_GRACE_MS, settings.label('grace')),
    variables: {
      gateway: new Map(asVariables(PROCESS_SETTINGS)),
      worker: new Map(asVariables([...WORKER_SETTINGS, ...PROCESS_SETTINGS])),
      user: new Map(userVariables(settings)),
    },
    envSecrets: objectNames(settings, 'envSecret'),
    redis: (await managedRedis(settings)) ?? ownRedis(settings),
  };
}

function inImage(path: string): string {
  return path.replaceAll(sep, '/');
}

export function bytesOf(size: string): number {
  return parseFloat(size) * BYTE_UNITS[size.replace(/^[\d.]+/, '')]!;
}

function checkForm(text: string, form: keyof typeof FORMS, label: string): string {
  const [pattern, description] = FORMS[form];
  if (!pattern.test(text)) throw usageError(`${label} must be ${description}, not ${show(text)}.`);
  return text;
}

function settingInForm(settings: Settings, name: SettingName, form: keyof typeof FORMS): string | undefined {
  return optional(settings.text(name), (text) => checkForm(text, form, settings.label(name)));
}

function objectNames(settings: Settings, name: SettingName): string[] {
  return [...new Set(settings.list(name))].map((text) => checkForm(text, 'name', settings.label(name)));
}

function countSetting(settings: Settings, name: SettingName, min: number): number | undefined {
  return optional(settings.number(name), (n) => checkInteger(n, settings.label(name), min, MAX_REPLICAS));
}

function autoscalingOf(settings: Settings): Autoscaling | undefined {
  const choices = ['off', 'cpu', 'backlog'] as const;
  const by = checkChoice(settings.text('autoscale') ?? 'off', choices, settings.label('autoscale'));
  const unused: SettingName[] = by === 'off' ? ['minWorkers', 'maxWorkers', 'autoscaleTarget'] : ['workers'];
  // An unused setting is no mistake if `autoscale` comes from a higher level, as when `--autoscale off` overrides a
  // file.
  const misplaced = unused.find((name) => settings.level(name) >= Math.max(1, settings.level('autoscale')));
  if (misplaced) {
    const advice = by === 'off' ? 'needs --autoscale cpu or backlog' : 'does not go with --autoscale';
    throw usageError(`${settings.label(misplaced)} ${advice}.`);
  }
  if (by === 'off') return undefined;
  // Scaling by CPU needs at least one pod, since there is otherwise nothing to measure.
  const min = countSetting(settings, 'minWorkers', by === 'cpu' ? 1 : 0) ?? 1;
  const max = countSetting(settings, 'maxWorkers', Math.max(min, 1)) ?? Math.max(min, 10);
  const defaultTarget = by === 'cpu' ? 75 : (settings.number('concurrency') ?? 16);
  return { by, min, max, target: countSetting(settings, 'autoscaleTarget', 1) ?? defaultTarget };
}

function userVariables(settings: Settings): [string, string][] {
  const reserved = ['MILLRACE_REDIS_PASSWORD', variableOf('config'), ...SETTING_NAMES.map(variableOf)];
  return settings.list('env').map((entry) => {
    // The value may be a secret, so no message repeats it.
    const [, name, value] = /^([a-z_][\w.-]*)=(.*)$/is.exec(entry) ?? [];
    if (name === undefined || value!.includes('\0') || !value!.isWellFormed()) {
      throw usageError(`${settings.label('env')} must be NAME=text, with letters, digits and _ in the name.`);
    }
    if (reserved.includes(name)) {
      throw usageError(
        `${settings.label('env')} cannot set ${name}, which is Millrace's own. Use its setting.`,
      );
    }
    return [name, value!];
  });
}

async function managedRedis(settings: Settings): Promise<string | undefined> {
  const url = await redisUrlOf(settings);
  if (url === undefined) return undefined;
  if (Buffer.byteLength(url) > MAX_VARIABLE_BYTES) {
    const reason = 'is too long for a variable of a pod once its certificates are in it';
    throw usageError(`${settings.label('redis')} ${reason}. Give tlsCa only the authority of this Redis.`);
  }
  const parsed = parseRedisUrl(url);
  const address = parsed.kind === 'socket' ? 'a socket' : addressOf(parsed.hosts);
  if (parsed.kind === 'socket' || /(^|,)(localhost|127\.[\d.]+|\[::1\]):/i.test(address)) {
    throw usageError(
      `${settings.label('redis')} names ${address}, which in a pod is the pod itself. ` +
        'Give a Redis that the cluster can reach, or none to have one deployed.',
    );
  }
  return url;
}

function ownRedis(settings: Settings): OwnRedis {
  const fsync = settings.text('redisFsync') ?? 'always';
  return {
    image: settingInForm(settings, 'redisImage', 'image') ?? 'redis:7.4',
    memory: settingInForm(settings, 'redisMemory', 'size') ?? '1Gi',
    fsync: checkChoice(fsync, ['always', 'everysec'], settings.label('redisFsync')),
    storage: settingInForm(settings, 'redisStorage', 'size') ?? '8Gi',
    storageClass: settingInForm(settings, 'storageClass', 'name'),
  };
}
