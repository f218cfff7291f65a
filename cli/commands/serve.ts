// Declares the long-running commands: dev, worker and gateway. The work is done in cli/serve/.
import type { Command } from 'commander';
import { usageError } from '../failure.js';
import { examples, MODULES_HELP } from '../help.js';
import type { ProcessRole } from '../serve/serve.js';
import {
  addSettings,
  PROCESS_SETTINGS,
  TLS_SETTINGS,
  TOKEN_SETTINGS,
  WORKER_SETTINGS,
  type SettingName,
} from '../settings/catalog.js';
import { loadSettings } from '../settings/settings.js';

const REDIS_SETTINGS: SettingName[] = ['redis', 'namespace'];
const GRPC_SETTINGS: SettingName[] = ['listen', ...TLS_SETTINGS, 'insecure'];

export function addServeCommands(program: Command): void {
  const dev = program
    .command('dev')
    .description(
      'run a queue in memory, with a gateway and the dashboard, and reload the modules as they change',
    )
    .argument('[modules...]', MODULES_HELP)
    .addHelpText(
      'after',
      examples('millrace dev tasks.ts', 'millrace dev tasks/ --listen 7000 --http 7001 --concurrency 4'),
    )
    .action((modules: string[]) => start('dev', modules, dev));
  addSettings(dev, [
    ...GRPC_SETTINGS,
    'http',
    'httpHosts',
    ...TOKEN_SETTINGS,
    ...WORKER_SETTINGS,
    ...PROCESS_SETTINGS,
  ]);

  const worker = program
    .command('worker')
    .description('run tasks from a queue on Redis')
    .argument('<modules...>', MODULES_HELP)
    .addHelpText(
      'after',
      examples(
        'millrace worker tasks.ts --redis redis://localhost',
        'MILLRACE_REDIS=redis://localhost millrace worker tasks/ --concurrency 64 --http 127.0.0.1:8080',
      ),
    )
    .action((modules: string[]) => start('worker', modules, worker));
  addSettings(worker, [
    ...REDIS_SETTINGS,
    'http',
    'httpHosts',
    ...TOKEN_SETTINGS,
    ...WORKER_SETTINGS,
    ...PROCESS_SETTINGS,
  ]);

  const gateway = program
    .command('gateway')
    .description('serve a queue on Redis over gRPC and HTTP')
    .argument('[modules...]', 'modules that export a setup with a results store; their tasks are not run')
    .addHelpText(
      'after',
      examples(
        'millrace gateway --redis redis://localhost --listen 127.0.0.1:50051',
        'millrace gateway --listen 0.0.0.0:50051 --token-file token --tls-cert cert.pem --tls-key key.pem',
      ),
    )
    .action((modules: string[]) => start('gateway', modules, gateway));
  addSettings(gateway, [
    ...REDIS_SETTINGS,
    ...GRPC_SETTINGS,
    'http',
    'httpHosts',
    ...TOKEN_SETTINGS,
    ...PROCESS_SETTINGS,
  ]);
}

async function start(role: ProcessRole, modules: string[], command: Command): Promise<void> {
  const settings = await loadSettings(command);
  if (role !== 'dev' && settings.text('redis') === undefined) {
    throw usageError(
      `${role} needs a Redis: give --redis URL or set MILLRACE_REDIS. To work without one, use "millrace dev".`,
    );
  }
  const { serve } = await import('../serve/serve.js');
  await serve(role, modules, settings);
}
