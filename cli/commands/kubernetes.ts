// Declares the commands for a fleet on Kubernetes, and checks their flags. The work is done in cli/k8s/, which is
// imported on demand.
import { Argument, type Command } from 'commander';
import { checkInteger, optional, parseDuration } from '../../src/for-cli/basics.js';
import type { JsonFlag } from '../connect.js';
import { usageError } from '../failure.js';
import { examples, MODULES_HELP } from '../help.js';
import { numeric } from '../input/flag-values.js';
import { COMPONENTS, type Component } from '../k8s/names.js';
import { addSettings, PROCESS_SETTINGS, WORKER_SETTINGS, type SettingName } from '../settings/catalog.js';
import { FLEET_SETTINGS } from '../settings/fleet-catalog.js';
import { loadSettings } from '../settings/settings.js';

/** The settings that say which fleet in which cluster is meant. */
const CLUSTER_SETTINGS: SettingName[] = ['namespace', 'fleet', 'context'];
/** The settings that decide what a fleet's objects contain. */
const DEPLOY_SETTINGS = [
  'redis',
  ...Object.keys(FLEET_SETTINGS),
  ...WORKER_SETTINGS,
  ...PROCESS_SETTINGS,
] as SettingName[];
const DEFAULT_TAIL = 100;

interface WaitFlags {
  wait: boolean;
  timeout: string;
}

interface LogFlags {
  follow?: boolean;
  previous?: boolean;
  tail?: string;
  since?: string;
}

export function addKubernetesCommands(program: Command): void {
  const deployCommand = program
    .command('deploy')
    .description('run Redis, gateways and workers for these modules in a cluster')
    .argument('[modules...]', MODULES_HELP)
    .option('--force', "take over what something else made or changed; allow a change of the fleet's Redis")
    .addHelpText(
      'after',
      examples(
        'millrace deploy tasks.ts --namespace shop',
        'millrace deploy tasks/ --namespace shop --autoscale backlog --env REGION=eu --env-secret stripe',
        'millrace deploy tasks.ts --image registry.example.com/shop/worker:1.4',
      ),
    )
    .action(deploy);
  addSettings(addWaitFlags(deployCommand, 'the rollout'), [...CLUSTER_SETTINGS, ...DEPLOY_SETTINGS]);

  const manifestsCommand = program
    .command('manifests')
    .description('print what deploy would apply, as YAML, without a cluster')
    .argument('[modules...]', MODULES_HELP)
    .addHelpText('after', examples('millrace manifests tasks.ts | kubectl apply --server-side -f -'))
    .action(manifests);
  addSettings(manifestsCommand, ['namespace', 'fleet', ...DEPLOY_SETTINGS]);

  const statusCommand = program
    .command('status')
    .description("show a fleet's pods, and why any is not up")
    .option('--json', 'print JSON')
    .addHelpText('after', examples('millrace status --namespace shop'))
    .action(status);

  const scaleCommand = program
    .command('scale')
    .description('set the number of workers')
    .argument('<count>', 'how many pods')
    .option('--gateway', 'scale the gateways instead')
    .addHelpText('after', examples('millrace scale 8 --namespace shop'))
    .action(scale);

  const logsCommand = program
    .command('logs')
    .description("print the pods' logs, each line behind its pod's name")
    .addArgument(new Argument('[component]', 'whose logs').choices(COMPONENTS).default('worker'))
    .option('-f, --follow', 'go on printing, also from pods that start later')
    .option(
      '--tail <n>',
      `the last lines of each pod, or "all" (default: ${DEFAULT_TAIL}; with --since, all)`,
    )
    .option('--since <duration>', 'print only lines that are newer than this')
    .option('--previous', 'print what a pod logged before its last restart')
    .addHelpText(
      'after',
      examples('millrace logs --namespace shop --follow', 'millrace logs gateway --since 10m'),
    )
    .action(logs);

  const destroyCommand = program
    .command('destroy')
    .description("delete what deploy made, except Redis's volume")
    .option('--yes', 'do not ask first')
    .option('--delete-data', 'delete the volume too, and every task with it')
    .addHelpText('after', examples('millrace destroy --namespace shop'))
    .action(destroy);

  addWaitFlags(scaleCommand, 'the pods');
  const dashboardCommand = program
    .command('dashboard')
    .description("forward a local port to a fleet's dashboard, and print its address")
    .option('--port <n>', 'the local port (default: a free one)', numeric)
    .addHelpText('after', examples('millrace dashboard --namespace shop --port 8080'))
    .action(dashboard);
  addWaitFlags(destroyCommand, 'the workers to drain');
  for (const command of [statusCommand, scaleCommand, logsCommand, dashboardCommand, destroyCommand]) {
    addSettings(command, CLUSTER_SETTINGS);
  }
}

function addWaitFlags(command: Command, what: string): Command {
  return command
    .option('--timeout <duration>', `how long to wait for ${what}`, '5m')
    .option('--no-wait', `do not wait for ${what}`);
}

/** Returns how long to wait, or undefined for --no-wait. */
function waitMsOf({ wait, timeout }: WaitFlags): number | undefined {
  return wait ? parseDuration(timeout, '--timeout') : undefined;
}

async function deploy(
  modules: string[],
  flags: WaitFlags & { force?: boolean },
  command: Command,
): Promise<void> {
  const options = { modules, force: flags.force ?? false, waitMs: waitMsOf(flags) };
  await (await import('../k8s/deploy.js')).deploy(await loadSettings(command), options);
}

async function manifests(modules: string[], _flags: object, command: Command): Promise<void> {
  await (await import('../k8s/manifests.js')).printManifests(await loadSettings(command), modules);
}

async function status({ json = false }: JsonFlag, command: Command): Promise<void> {
  await (await import('../k8s/status.js')).printStatus(await loadSettings(command), json);
}

async function scale(
  count: string,
  flags: WaitFlags & { gateway?: boolean },
  command: Command,
): Promise<void> {
  const role = flags.gateway ? 'gateway' : 'worker';
  await (await import('../k8s/scale.js')).scale(await loadSettings(command), role, count, waitMsOf(flags));
}

async function logs(component: Component, flags: LogFlags, command: Command): Promise<void> {
  const { follow = false, previous = false, since, tail = since ? 'all' : `${DEFAULT_TAIL}` } = flags;
  if (follow && previous) throw usageError('logs takes --follow or --previous, not both.');
  const tailLines = tail === 'all' ? undefined : checkInteger(numeric(tail), '--tail', 0);
  const sinceSeconds = optional(since, (text) => Math.ceil(parseDuration(text, '--since', 1) / 1000));
  const options = { component, follow, previous, tailLines, sinceSeconds };
  await (await import('../k8s/logs.js')).printLogs(await loadSettings(command), options);
}

async function dashboard({ port = 0 }: { port?: number }, command: Command): Promise<void> {
  const local = checkInteger(port, '--port', 0, 65_535);
  await (await import('../k8s/dashboard.js')).forwardDashboard(await loadSettings(command), local);
}

async function destroy(
  flags: WaitFlags & { yes?: boolean; deleteData?: boolean },
  command: Command,
): Promise<void> {
  const options = { yes: flags.yes ?? false, deleteData: flags.deleteData ?? false, waitMs: waitMsOf(flags) };
  await (await import('../k8s/destroy.js')).destroy(await loadSettings(command), options);
}
