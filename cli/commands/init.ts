// Declares the `init` command, which adds a first task to a project. The work is done in cli/init/.
import type { Command } from 'commander';
import { examples } from '../help.js';

export function addInitCommand(program: Command): void {
  program
    .command('init')
    .description('add a task, a producer and a test to the project in this folder')
    .addHelpText('after', examples('millrace init'))
    .action(async () => (await import('../init/init.js')).init());
}
