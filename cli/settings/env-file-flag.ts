// Gives the flag --env-file to the commands that can use it. env-file.ts reads the files.
//
// Node looks for this flag too, even after the script's name. It takes only NODE_OPTIONS from the file, but it ends the
// process with a message of its own if the file is missing. `#!/usr/bin/env -S node --` would prevent that, but the
// `env` of Alpine Linux has no -S, so there the command would not start at all.
import type { Command } from 'commander';
import { repeated } from '../input/flag-values.js';
import { note } from '../output/streams.js';
import { settingsOf } from './catalog.js';

/** Adds the flag to every command under `parent` that reads settings or loads users' modules. */
export function addEnvFileFlag(parent: Command): void {
  for (const command of parent.commands) {
    addEnvFileFlag(command);
    if (settingsOf(command).length === 0 && !command.options.some(({ long }) => long === '--tasks')) continue;
    command
      .option(
        '--env-file <path>',
        'first set the variables of this file that are unset; repeatable',
        repeated,
      )
      .hook('preAction', applyEnvFiles);
  }
}

async function applyEnvFiles(command: Command): Promise<void> {
  const { envFile: paths } = command.opts<{ envFile?: string[] }>();
  if (!paths) return;
  const { loadEnvFiles } = await import('./env-file.js');
  await loadEnvFiles(paths);
  // Other tools have a flag of this name that sets the variables of their containers.
  if (settingsOf(command).includes('envSecret'))
    note('--env-file sets variables only for this command. To give the workers theirs, use --env-secret.');
}
