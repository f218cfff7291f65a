// Declares the `run` command, which runs one task or flow in this process. The work is done in cli/run/.
import type { Command } from 'commander';
import { checkName } from '../../src/for-cli/basics.js';
import type { JsonFlag } from '../connect.js';
import { usageError } from '../failure.js';
import { isFlowFile } from '../flow/file-names.js';
import { examples, INPUT_HELP, MODULES_HELP } from '../help.js';
import { repeated } from '../input/flag-values.js';
import { addPushFlags, pushSpecOf, type PushFlags } from '../input/push-flags.js';
import { readJson } from '../input/read-json.js';
import type { StartSignal } from '../run/push-and-follow.js';
import { addSettings } from '../settings/catalog.js';
import { loadSettings } from '../settings/settings.js';

export function addRunCommand(program: Command): void {
  const command = program
    .command('run')
    .description('run one task or flow in this process and print its output')
    .argument('<type>', 'the name of a task or flow, or a flow in a .yaml or .json file')
    .argument('[input]', INPUT_HELP)
    .option('--tasks <module>', `${MODULES_HELP}; repeatable`, repeated)
    .option(
      '--signal <name=value>',
      `send it to the task or run at the start; the value is ${INPUT_HELP}; repeatable`,
      repeated,
    )
    .option('--json', 'print the whole record')
    .addHelpText(
      'after',
      examples(
        `millrace run image.resize '{"url": "cat.png", "width": 200}' --tasks tasks.ts`,
        'millrace run report.build @input.json --tasks tasks/ --timeout 1m --json',
        `millrace run expense.yaml @claim.json --tasks tasks.ts --signal 'approval={"ok": true}'`,
      ),
    )
    .action(run);
  addSettings(addPushFlags(command), ['concurrency', 'threads', 'maxValueBytes']);
}

async function run(
  type: string,
  input: string | undefined,
  flags: PushFlags & JsonFlag & { tasks?: string[]; signal?: string[] },
  command: Command,
): Promise<void> {
  if (!flags.tasks && !isFlowFile(type))
    throw usageError('run needs the module that exports the task, as in --tasks tasks.ts.');
  const settings = await loadSettings(command);
  const spec = await pushSpecOf({ type, input, flags }, settings.maxValueBytes);
  const signals = await Promise.all(
    (flags.signal ?? []).map((text) => readSignal(text, settings.maxValueBytes)),
  );
  const { runOnce } = await import('../run/run-once.js');
  await runOnce(spec, { modules: flags.tasks ?? [], signals, settings, json: flags.json });
}

/** Parses one --signal flag, which is `name=value` or a name alone. */
async function readSignal(text: string, maxBytes: number): Promise<StartSignal> {
  const [, name, value] = /^([^=]*)(?:=(.*))?$/s.exec(text)!;
  return {
    name: checkName(name, '--signal'),
    valueJson: await readJson(value, 'value of --signal', maxBytes),
  };
}
