// The list of all settings, and the function that gives a command the flags for some of them. settings.ts reads their
// values. This module holds state, so the build keeps it to one copy (scripts/join-entries.js).
import type { Command } from 'commander';
import { DEFAULT_ADDRESS } from '../../src/for-cli/basics.js';
import { repeated } from '../input/flag-values.js';
import { FLEET_SETTINGS } from './fleet-catalog.js';

export interface SettingInfo {
  /**
   * The kind of value, as the help shows it. A `duration`, an `n`, a `level` and a `switch` are checked wherever they
   * are given. A relative `path` in a file starts from that file's folder.
   */
  readonly value: string;
  readonly help: string;
  /**
   * Set if the setting takes several values. Its flag then repeats, a file holds it in this form, and it has no
   * variable.
   */
  readonly many?: 'list' | 'map';
  /** Set if the setting has no flag, and is meant to be given only in this way. */
  readonly only?: 'variable' | 'file';
}

/**
 * Each setting is a flag, a `MILLRACE_*` variable and a key of millrace.yaml, unless `only` or `many` says otherwise.
 */
export const SETTINGS = {
  address: { value: 'host:port', help: `the gateway to call (default: ${DEFAULT_ADDRESS})` },
  redis: {
    value: 'url',
    help: 'the Redis to use, such as redis://:password@host:6379 or rediss://host?tlsCa=ca.pem',
  },
  namespace: { value: 'name', help: 'the namespace of the queue on Redis, or of the fleet on Kubernetes' },
  fleet: { value: 'name', help: 'the name of the fleet within its Kubernetes namespace (default: millrace)' },
  context: { value: 'name', help: "the kubeconfig's context (default: its current one)" },
  // A token is only a variable, because other users of a machine can read flags and millrace.yaml is often committed.
  token: { value: 'text', only: 'variable', help: 'the bearer token' },
  readToken: { value: 'text', only: 'variable', help: 'a token that may only read' },
  tokenFile: { value: 'path', help: 'a file with the bearer token; or set MILLRACE_TOKEN' },
  readTokenFile: {
    value: 'path',
    help: 'a file with a token that may only read; or set MILLRACE_READ_TOKEN',
  },
  tls: { value: 'switch', help: 'use TLS; any of the --tls-* flags turns it on too' },
  tlsCert: { value: 'path', help: "this side's certificate, as PEM" },
  tlsKey: { value: 'path', help: "that certificate's key" },
  tlsCa: { value: 'path', help: "the authority that must have signed the other side's certificate" },
  insecure: { value: 'switch', help: 'listen beyond loopback without a token or client certificates' },
  listen: {
    value: 'host:port',
    help: `serve gRPC here; port 0 picks a free one (default: ${DEFAULT_ADDRESS})`,
  },
  http: {
    value: 'host:port',
    help: 'serve health checks and metrics here, and on a gateway the HTTP API and dashboard (default in dev: 127.0.0.1:8080, if free)',
  },
  httpHosts: {
    value: 'names',
    help: 'the host names that --http serves without a token, with commas between them',
  },
  concurrency: { value: 'n', help: 'the most handlers that run at once (default: 16)' },
  threads: { value: 'n', help: 'the most threads for thread tasks (default: one a core)' },
  lease: { value: 'duration', help: 'a worker that is silent this long is lost (default: 30s)' },
  maxRedeliveries: { value: 'n', help: 'how many lost workers a task survives (default: 3)' },
  grace: { value: 'duration', help: 'how long a shutdown waits for work under way (default: 25s)' },
  retention: { value: 'duration', help: 'how long finished tasks are kept (default: 24h)' },
  failedRetention: {
    value: 'duration',
    help: 'how long failed tasks are kept (default: --retention, else 7d)',
  },
  maxPending: { value: 'n', help: 'refuse pushes past this many unfinished tasks' },
  maxValueBytes: { value: 'n', help: 'the largest input or output (default: 8 MiB)' },
  logLevel: { value: 'level', help: 'debug, info, warn, error or silent (default: info)' },
  ...FLEET_SETTINGS,
} as const satisfies Record<string, SettingInfo>;

export type SettingName = keyof typeof SETTINGS;
export const SETTING_NAMES = Object.keys(SETTINGS) as SettingName[];

/** The settings of a process that runs handlers. */
export const WORKER_SETTINGS: readonly SettingName[] = ['concurrency', 'threads', 'lease', 'maxRedeliveries'];
/** The settings of every long-running process, whether it is a worker or a gateway. */
export const PROCESS_SETTINGS: readonly SettingName[] = [
  'grace',
  'retention',
  'failedRetention',
  'maxPending',
  'maxValueBytes',
  'logLevel',
];
export const TOKEN_SETTINGS: readonly SettingName[] = ['token', 'tokenFile', 'readToken', 'readTokenFile'];
export const TLS_SETTINGS: readonly SettingName[] = ['tls', 'tlsCert', 'tlsKey', 'tlsCa'];

const settingsByCommand = new WeakMap<Command, readonly SettingName[]>();

export function infoOf(name: SettingName): SettingInfo {
  return SETTINGS[name];
}

export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`;
}

export function variableOf(name: string): string {
  return `MILLRACE_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
}

/**
 * Gives a command the flags of these settings. The command ignores all other settings, also in variables and files.
 */
export function addSettings(command: Command, names: readonly SettingName[]): Command {
  command.optionsGroup('Settings (also as MILLRACE_* variables, or in millrace.yaml):');
  settingsByCommand.set(command, names);
  for (const name of names) {
    const { value, help, many, only } = infoOf(name);
    const flag = value === 'switch' ? flagOf(name) : `${flagOf(name)} <${value}>`;
    if (only) continue;
    if (many) command.option(flag, `${help}; repeatable`, repeated);
    else command.option(flag, help);
  }
  return command.option('--config <file>', 'read this file in place of ./millrace.yaml');
}

export function settingsOf(command: Command): readonly SettingName[] {
  return settingsByCommand.get(command) ?? [];
}
