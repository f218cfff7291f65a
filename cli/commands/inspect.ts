// The commands that show tasks: get, list and watch.
import type { Command } from 'commander';
import {
  checkName,
  taskNotFoundError,
  parseListQuery,
  parseWatchFilter,
  TASK_STATES,
  type RawRecord,
} from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { EXIT_FAILED, inUserTerms, usageError } from '../failure.js';
import { examples } from '../help.js';
import { numeric } from '../input/flag-values.js';
import { arrayJson, onOneLine, printJsonText, recordJson, spliceJson } from '../output/json.js';
import { changeLine, taskDetails, attemptDuration, taskSummary } from '../output/record.js';
import { note, print, printWithBackpressure } from '../output/streams.js';
import { printTable, type TableColumns } from '../output/table.js';
import { fromNow } from '../output/text.js';
import { warnIfUnannounced } from '../type-warning.js';

interface ListFlags extends JsonFlag {
  type?: string;
  state?: string;
  limit?: number;
  cursor?: string;
}

const LIST_LABELS = {
  'query.type': '--type',
  'query.state': '--state',
  'query.limit': '--limit',
  'query.cursor': '--cursor',
};

const LIST_COLUMNS: TableColumns<RawRecord> = {
  ID: (task) => task.id,
  TYPE: (task) => task.type,
  STATE: (task) => task.state,
  CREATED: (task) => fromNow(task.createdAt),
  TOOK: attemptDuration,
  RESULT: taskSummary,
};

export function addInspectCommands(program: Command): void {
  const commands = [
    program
      .command('get')
      .description('show all that is known of a task')
      .argument('<id>', 'the id that push printed')
      .addHelpText('after', examples('millrace get invoice-7', 'millrace get invoice-7 --json'))
      .action(get),
    program
      .command('list')
      .description('list tasks, newest first')
      .option('--type <type>', 'only this type')
      .option('--state <state>', TASK_STATES.join(', '))
      .option('--limit <n>', 'the most to list, up to 1000 (default: 50)', numeric)
      .option('--cursor <cursor>', 'go on where an earlier list stopped')
      .addHelpText('after', examples('millrace list', 'millrace list --type email.send --state failed'))
      .action(list),
    program
      .command('watch')
      .description('print tasks as they change')
      .argument('[id]', 'follow this task until it ends')
      .option('--type <type>', 'only this type')
      .addHelpText('after', examples('millrace watch invoice-7', 'millrace watch --type email.send --json'))
      .action(watch),
  ];
  for (const command of commands) addConnectionFlags(command);
}

async function get(id: string, { json }: JsonFlag, command: Command): Promise<void> {
  checkName(id, 'id');
  const record = await withQueue(command, (backend) => backend.get(id));
  if (!record) throw taskNotFoundError(id);
  if (json) printJsonText(recordJson(record));
  else print(taskDetails(record));
}

function list({ type, state, limit, cursor, json }: ListFlags, command: Command): Promise<void> {
  return withQueue(command, async (backend) => {
    const page = await inUserTerms(LIST_LABELS, () =>
      backend.list(parseListQuery({ type, state, limit, cursor })),
    );
    const { items } = page;
    if (json)
      return printJsonText(spliceJson({ itemsJson: arrayJson(items.map(recordJson)), cursor: page.cursor }));
    if (items.length > 0) printTable(items, LIST_COLUMNS, { lastIsProse: true });
    else if (!page.cursor) {
      await warnIfUnannounced(backend, type);
      note('No tasks.');
    }
    if (page.cursor) note(`There are more: add --cursor ${page.cursor}`);
  });
}

async function watch(
  id: string | undefined,
  { type, json }: JsonFlag & { type?: string },
  command: Command,
): Promise<void> {
  if (id !== undefined && type !== undefined) throw usageError('watch takes an id or --type, not both.');
  const filter = await inUserTerms({ 'filter.id': 'id', 'filter.type': '--type' }, () =>
    parseWatchFilter({ id, type }),
  );
  await withQueue(command, async (backend) => {
    // An ordinary call comes first, because it fails sooner than a feed does when the queue cannot be reached.
    if (id === undefined) await (type === undefined ? backend.types() : warnIfUnannounced(backend, type));
    const feed = backend.watch(filter);
    if (id === undefined) {
      await feed.ready;
      // A watch without an id never ends by itself, so a signal is its normal end and gives exit code 0.
      for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => feed.close());
      note(`Watching ${type ?? 'all'} tasks. Stop with Ctrl-C.`);
    }
    for (let records = await feed.next(); records; records = await feed.next()) {
      const lines = records.map((task) => (json ? onOneLine(recordJson(task)) : changeLine(task)));
      // The records of one read share the latest steps, so quick steps would repeat one line many times.
      const distinct = records[0]?.steps ? lines.filter((line, index) => line !== lines[index - 1]) : lines;
      await printWithBackpressure(distinct.join('\n'));
      if (id !== undefined && records.at(-1)?.error) process.exitCode = EXIT_FAILED;
    }
  });
}
