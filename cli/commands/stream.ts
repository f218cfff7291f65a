// Declares the `stream` command. The work is done in cli/stream/, which is imported on demand.
import type { Command } from 'commander';
import { addConnectionFlags } from '../connect.js';
import { examples } from '../help.js';
import { repeated } from '../input/flag-values.js';
import type { StreamGraphFlags, StreamRunFlags } from '../stream/commands.js';

const EXAMPLES = {
  run: [
    'millrace stream run alerts.yaml < bets.jsonl > alerts.jsonl',
    'millrace stream run resize.yaml --input pictures.jsonl --tasks tasks.ts --stats',
  ],
  graph: [
    'millrace stream graph alerts.yaml',
    'millrace stream graph alerts.yaml --format dot | dot -Tsvg > alerts.svg',
  ],
};

export function addStreamCommands(program: Command): void {
  const stream = program
    .command('stream')
    .description('run or draw a stream network')
    .addHelpText('after', examples(...Object.values(EXAMPLES).map(([first]) => first!)));
  const add = (name: keyof typeof EXAMPLES, description: string): Command =>
    stream
      .command(name)
      .description(description)
      .argument('<file>', 'a network in YAML or JSON')
      .option(
        '--tasks <module>',
        'exports nodes for use, or tasks for through to run in this process; repeatable',
        repeated,
      )
      .addHelpText('after', examples(...EXAMPLES[name]));

  const run = add('run', 'send JSON Lines through a network, and print what comes out as JSON Lines')
    .option('--input <file>', 'read this file in place of stdin')
    .option('--stats', "print each node's counts and busy time to stderr at the end")
    .action(async (file: string, flags: StreamRunFlags, command: Command) =>
      (await import('../stream/commands.js')).run(file, flags, command),
    );
  addConnectionFlags(run, 'concurrency', 'threads', 'grace', 'maxValueBytes');
  add('graph', 'check a network, and print it as a diagram')
    .option('--format <format>', 'mermaid or dot (default: mermaid)')
    .action(async (file: string, flags: StreamGraphFlags) =>
      (await import('../stream/commands.js')).graph(file, flags),
    );
}
