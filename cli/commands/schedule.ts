// The `schedule` command, which adds, lists, runs, backfills and removes schedules.
import type { Command } from 'commander';
import {
  checkName,
  createIdGenerator,
  didYouMean,
  formatDuration,
  MillraceError,
  optional,
  parseBackfillRange,
  parseSchedule,
  type RawSchedule,
  type ScheduleTiming,
} from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { inUserTerms } from '../failure.js';
import { examples, INPUT_HELP } from '../help.js';
import { checkOneOf, numeric } from '../input/flag-values.js';
import { addTaskFlags, pushLabels, pushOptionsOf, type PushFlags } from '../input/push-flags.js';
import { readJson } from '../input/read-json.js';
import { printConfirmation } from '../output/confirmation.js';
import { arrayJson, printJsonText, spliceJson } from '../output/json.js';
import { note, print } from '../output/streams.js';
import { printTable, type TableColumns } from '../output/table.js';
import { counted, timestampText, fromNow, printable } from '../output/text.js';
import { warnIfUnannounced } from '../type-warning.js';

type ScheduleAddFlags = PushFlags & JsonFlag & ScheduleTiming & { every?: string };
type BackfillFlags = JsonFlag & { from: string | number; to?: string | number };

const LABELS = {
  ...pushLabels('options'),
  ...pushLabels('schedule.options'),
  'schedule.cron': '--cron',
  'schedule.every': '--every',
  'schedule.timezone': '--timezone',
  'schedule.missed': '--missed',
  'schedule.overlap': '--overlap',
  'schedule.input': 'input',
  'range.from': '--from',
  'range.to': '--to',
};

const COLUMNS: TableColumns<RawSchedule> = {
  NAME: (schedule) => schedule.name,
  TYPE: (schedule) => schedule.type,
  WHEN: ({ every, cron, timezone = 'UTC' }) =>
    every ? `every ${formatDuration(every)}` : `${cron} ${timezone}`,
  NEXT: ({ paused, nextRunAt }) => (paused ? 'paused' : optional(nextRunAt, fromNow)),
  LAST: ({ lastRunAt }) => optional(lastRunAt, fromNow),
  SKIPPED: ({ skippedTicks, lastSkippedAt }) =>
    optional(lastSkippedAt, (at) => `${skippedTicks}, last ${fromNow(at)}`),
};

const ADD_EXAMPLES = [
  `millrace schedule add nightly report.build --cron '0 3 * * *' --timezone Europe/Paris`,
  `millrace schedule add poll feed.fetch '{"feed": "news"}' --every 5m --overlap skip`,
];
const LIST_EXAMPLE = 'millrace schedule list';
const RUN_EXAMPLE = 'millrace schedule run nightly';
const BACKFILL_EXAMPLE = 'millrace schedule backfill nightly --from 2026-03-01 --to 2026-03-07';
const REMOVE_EXAMPLE = 'millrace schedule remove nightly';

export function addScheduleCommands(program: Command): void {
  const schedule = program
    .command('schedule')
    .description('add, list, run, backfill and remove schedules')
    .addHelpText(
      'after',
      examples(...ADD_EXAMPLES, LIST_EXAMPLE, RUN_EXAMPLE, BACKFILL_EXAMPLE, REMOVE_EXAMPLE),
    );

  const addCommand = schedule
    .command('add')
    .description('create a schedule, or change the one of that name')
    .argument('<name>', 'the name of the schedule')
    .argument('<type>', 'the task that the schedule pushes')
    .argument('[input]', INPUT_HELP)
    .option('--cron <line>', 'a cron expression of five fields, or six with seconds first')
    .option('--every <duration>', 'a fixed interval, in place of --cron')
    .option('--timezone <zone>', 'the time zone of --cron, such as Europe/Paris (default: UTC)')
    .option(
      '--missed <rule>',
      'what to do about times missed while no process was up: once or skip (default: once)',
    )
    .option(
      '--overlap <rule>',
      'what to do about a tick while the last one is unfinished: allow or skip (default: allow)',
    )
    .addHelpText('after', examples(...ADD_EXAMPLES))
    .action(add);
  addConnectionFlags(addTaskFlags(addCommand), 'maxValueBytes');

  addConnectionFlags(schedule.command('list'))
    .description('list the schedules')
    .addHelpText('after', examples(LIST_EXAMPLE))
    .action(list);
  addConnectionFlags(schedule.command('run'))
    .description("push a schedule's task now, and print its id")
    .argument('<name>', 'the name of the schedule')
    .addHelpText('after', examples(RUN_EXAMPLE))
    .action(runNow);
  const backfillCommand = schedule
    .command('backfill')
    .description("push the tasks of a schedule's past ticks, except those that have one")
    .argument('<name>', 'the name of the schedule')
    .requiredOption(
      '--from <time>',
      "a day or an ISO time; without an offset it is in the schedule's time zone",
      numeric,
    )
    .option('--to <time>', 'the last day or time to include (default: now)', numeric)
    .addHelpText('after', examples(BACKFILL_EXAMPLE))
    .action(backfill);
  addConnectionFlags(backfillCommand);
  addConnectionFlags(schedule.command('remove'))
    .description('remove a schedule; the tasks that it pushed stay')
    .argument('<name>', 'the name of the schedule')
    .addHelpText('after', examples(REMOVE_EXAMPLE))
    .action(remove);
}

function add(
  name: string,
  type: string,
  input: string | undefined,
  flags: ScheduleAddFlags,
  command: Command,
): Promise<void> {
  const { cron, every, timezone, missed, overlap } = flags;
  checkOneOf(command, '--cron or --every', cron, every);
  const wanted = { cron, every, timezone, missed, overlap, task: type, options: pushOptionsOf(flags) };
  return withQueue(command, async (backend, settings) => {
    const stored = await inUserTerms(LABELS, async () =>
      backend.schedule({
        ...parseSchedule(name, wanted),
        type: checkName(type, 'type'),
        inputJson: await readJson(input, 'input', settings.maxValueBytes),
      }),
    );
    const next =
      stored.nextRunAt === undefined ? 'It is paused' : `Next run: ${timestampText(stored.nextRunAt)}`;
    if (flags.json) printJsonText(spliceJson(stored));
    else print(printable(`Scheduled ${name}. ${next}.`));
    await warnIfUnannounced(backend, type, ', so its tasks will wait for one');
  });
}

async function list({ json }: JsonFlag, command: Command): Promise<void> {
  const schedules = await withQueue(command, (backend) => backend.schedules());
  if (json) printJsonText(arrayJson(schedules.map(spliceJson)));
  else if (schedules.length === 0) note('No schedules.');
  else printTable(schedules, COLUMNS);
}

async function runNow(name: string, flags: JsonFlag, command: Command): Promise<void> {
  checkName(name, 'name');
  const id = createIdGenerator()();
  await withQueue(command, (backend) => backend.runSchedule(name, id));
  printConfirmation(flags, { id }, id);
}

async function backfill(name: string, flags: BackfillFlags, command: Command): Promise<void> {
  checkName(name, 'name');
  const { ids, pushed } = await inUserTerms(LABELS, () => {
    const range = parseBackfillRange({ from: flags.from, to: flags.to });
    return withQueue(command, (backend) => backend.backfill(name, range));
  });
  const sentence = `Pushed ${counted(pushed, 'task')}. The range has ${counted(ids.length, 'tick')}`;
  const kept = ids.length - pushed;
  printConfirmation(
    flags,
    { ids, pushed },
    kept > 0 ? `${sentence}, of which ${kept} had a task already.` : `${sentence}.`,
  );
}

function remove(name: string, flags: JsonFlag, command: Command): Promise<void> {
  checkName(name, 'name');
  return withQueue(command, async (backend) => {
    if (await backend.unschedule(name))
      return printConfirmation(flags, true, `Removed the schedule ${name}.`);
    const names = (await backend.schedules()).map((schedule) => schedule.name);
    throw new MillraceError(
      'NOT_FOUND',
      `No schedule is named ${JSON.stringify(name)}.${didYouMean(name, names)}`,
    );
  });
}
