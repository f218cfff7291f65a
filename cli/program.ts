// Puts the commands of cli/commands/ together. Every call loads those files, even `millrace --help`, so they import
// anything that is slow to load only inside the action that needs it.
import { createRequire } from 'node:module';
import { Command } from 'commander';
import { ignore } from '../src/for-cli/basics.js';
import { addControlCommands } from './commands/control.js';
import { addFleetCommands } from './commands/fleet.js';
import { addFlowCommands } from './commands/flow.js';
import { addGroupsCommand } from './commands/groups.js';
import { addInitCommand } from './commands/init.js';
import { addInspectCommands } from './commands/inspect.js';
import { addKubernetesCommands } from './commands/kubernetes.js';
import { addKeyValueCommands } from './commands/kv.js';
import { addLimitCommands } from './commands/limits.js';
import { addPushCommands } from './commands/push.js';
import { addRunCommand } from './commands/run.js';
import { addScheduleCommands } from './commands/schedule.js';
import { addServeCommands } from './commands/serve.js';
import { addStreamCommands } from './commands/stream.js';
import { examples } from './help.js';
import { addEnvFileFlag } from './settings/env-file-flag.js';

const CONVENTIONS = `
An input is JSON, @file, or - for stdin. A duration is milliseconds, or 250ms, 30s, 5m, 2h, 7d.
Flags beat MILLRACE_* variables, which beat those of --env-file, which beat millrace.yaml.
Exit code: 0, 1 when the work failed, 2 for a usage error.`;

export function createProgram(): Command {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };
  const program = new Command('millrace')
    .description('A typed task queue: in one process, on Redis, or behind a gRPC gateway.')
    .version(version)
    .configureHelp({ subcommandTerm: (command) => command.name() })
    // Commander throws its errors and prints nothing, so that main.ts reports them like any other error.
    .configureOutput({ outputError: ignore })
    .exitOverride()
    .addHelpText(
      'after',
      examples(
        'millrace init',
        'millrace dev tasks.ts',
        `millrace push image.resize '{"url": "cat.png", "width": 200}' --wait`,
        'millrace list --state failed',
        'millrace help push',
      ),
    )
    .addHelpText('after', CONVENTIONS);

  program.commandsGroup('Start a project:');
  addInitCommand(program);
  program.commandsGroup('Run a queue:');
  addServeCommands(program);
  addRunCommand(program);
  program.commandsGroup('Push and follow tasks:');
  addPushCommands(program);
  addInspectCommands(program);
  program.commandsGroup('Flows and streams:');
  addFlowCommands(program);
  addStreamCommands(program);
  program.commandsGroup('See the fleet:');
  addFleetCommands(program);
  addGroupsCommand(program);
  program.commandsGroup('Control:');
  addControlCommands(program);
  addLimitCommands(program);
  addScheduleCommands(program);
  addKeyValueCommands(program);
  program.commandsGroup('On Kubernetes:');
  addKubernetesCommands(program);
  addEnvFileFlag(program);
  return program.commandsGroup('Help:').helpCommand('help [command]', 'show the help for a command');
}
