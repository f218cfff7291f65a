// The commands that change tasks: cancel, retry, delete, pause, resume and signal.
import type { Command } from 'commander';
import {
  checkName,
  FINAL_STATES,
  parseDeleteTarget,
  parsePauseTarget,
  parseRetryTarget,
} from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { inUserTerms, usageError } from '../failure.js';
import { examples, INPUT_HELP } from '../help.js';
import { checkOneOf } from '../input/flag-values.js';
import { readJson } from '../input/read-json.js';
import { printConfirmation } from '../output/confirmation.js';
import { targetText } from '../output/limits.js';
import { counted } from '../output/text.js';
import { warnIfUnannounced } from '../type-warning.js';

interface TargetFlags extends JsonFlag {
  type?: string;
  group?: string;
  state?: string;
  schedule?: string;
  from?: string;
}

const LABELS = {
  'target.id': 'id',
  'target.type': '--type',
  'target.group': '--group',
  'target.state': '--state',
  'target.schedule': '--schedule',
  'options.from': '--from',
};

export function addControlCommands(program: Command): void {
  const commands = [
    program
      .command('cancel')
      .description('stop a task that waits or runs')
      .argument('<id>', 'the id that push printed')
      .addHelpText('after', examples('millrace cancel invoice-7'))
      .action(cancel),
    program
      .command('retry')
      .description('put failed tasks back in the queue')
      .argument('[id]', 'one failed or cancelled task')
      .option('--type <type>', 'all failed tasks of this type')
      .option('--from <node>', 'for a run: run this node again even if it succeeded, and those after it')
      .addHelpText(
        'after',
        examples(
          'millrace retry invoice-7',
          'millrace retry trip-7 --from book',
          'millrace retry --type email.send',
        ),
      )
      .action(retry),
    program
      .command('delete')
      .description('delete finished tasks')
      .argument('[id]', 'one finished task')
      .option('--type <type>', 'all finished tasks of this type')
      .option('--state <state>', `with --type, only those that are ${FINAL_STATES.join(', ')}`)
      .addHelpText(
        'after',
        examples('millrace delete invoice-7', 'millrace delete --type email.send --state succeeded'),
      )
      .action(remove),
    addPauseCommand(program, 'pause').description(
      'start no more nodes of a run or tasks of a type or group, or hold a schedule',
    ),
    addPauseCommand(program, 'resume').description('undo pause'),
  ];
  for (const command of commands) addConnectionFlags(command);

  const signalCommand = program
    .command('signal')
    .description('send a signal to a task or to a run of a flow')
    .argument('<id>', 'the id that push printed')
    .argument('<name>', 'the name given to ctx.waitFor, or to the wait of a node')
    .argument('[value]', INPUT_HELP)
    .option('--id <id>', 'your own id for the signal; sending it again changes nothing')
    .addHelpText('after', examples(`millrace signal claim-7 approval '{"ok": true}'`))
    .action(signal);
  addConnectionFlags(signalCommand, 'maxValueBytes');
}

function addPauseCommand(program: Command, verb: 'pause' | 'resume'): Command {
  return program
    .command(verb)
    .argument('[id]', 'a run of a flow')
    .option('--type <type>', 'a task type or flow')
    .option('--group <group>', 'with --type, only this group of its tasks')
    .option('--schedule <name>', 'a schedule')
    .addHelpText(
      'after',
      examples(
        `millrace ${verb} claim-7`,
        `millrace ${verb} --type email.send`,
        `millrace ${verb} --type report.build --group unpaid`,
        `millrace ${verb} --schedule nightly`,
      ),
    )
    .action(setPaused);
}

async function cancel(id: string, flags: JsonFlag, command: Command): Promise<void> {
  checkName(id, 'id');
  const cancelled = await withQueue(command, (backend) => backend.cancel(id));
  printConfirmation(flags, cancelled, cancelled ? `Cancelled ${id}.` : `Task ${id} had ended already.`);
}

async function retry(id: string | undefined, flags: TargetFlags, command: Command): Promise<void> {
  checkOneOf(command, 'an id or --type', id, flags.type);
  const target = await inUserTerms(LABELS, () =>
    parseRetryTarget({ id, type: flags.type }, { from: flags.from }),
  );
  await withQueue(command, async (backend) => {
    const count = await inUserTerms(LABELS, () => backend.retry(target));
    if (count === 0) await warnIfUnannounced(backend, flags.type);
    printConfirmation(flags, count, `Put ${counted(count, 'task')} back in the queue.`);
  });
}

async function remove(id: string | undefined, flags: TargetFlags, command: Command): Promise<void> {
  const { type, state } = flags;
  checkOneOf(command, 'an id or --type', id, type);
  const target = await inUserTerms(LABELS, () => parseDeleteTarget({ id, type, state }));
  await withQueue(command, async (backend) => {
    const count = await backend.delete(target);
    if (count === 0) await warnIfUnannounced(backend, type);
    printConfirmation(flags, count, `Deleted ${counted(count, 'task')}.`);
  });
}

async function setPaused(id: string | undefined, flags: TargetFlags, command: Command): Promise<void> {
  const { type, group, schedule } = flags;
  const paused = command.name() === 'pause';
  if (group !== undefined && type === undefined) throw usageError('--group goes with --type.');
  checkOneOf(command, 'an id, --type or --schedule', id, type, schedule);
  const target = await inUserTerms(LABELS, () => parsePauseTarget({ id, type, group, schedule }));
  await withQueue(command, async (backend) => {
    await inUserTerms(LABELS, () => backend.setPaused(target, paused));
    await warnIfUnannounced(backend, type);
    const what = id ? `the run ${id}` : type ? targetText({ type, group }) : `the schedule ${schedule}`;
    printConfirmation(flags, undefined, `${paused ? 'Paused' : 'Resumed'} ${what}.`);
  });
}

function signal(
  id: string,
  name: string,
  value: string | undefined,
  flags: JsonFlag & { id?: string },
  command: Command,
): Promise<void> {
  checkName(id, 'id');
  checkName(name, 'name');
  if (flags.id !== undefined) checkName(flags.id, '--id');
  return withQueue(command, async (backend, settings) => {
    await backend.signal(id, name, await readJson(value, 'value', settings.maxValueBytes), flags.id);
    printConfirmation(flags, undefined, `Sent ${name} to ${id}.`);
  });
}
