// The `groups` command, which shows the groups with the largest backlogs.
import type { Command } from 'commander';
import { parseGroupQuery, type GroupStats } from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { inUserTerms } from '../failure.js';
import { examples } from '../help.js';
import { numeric } from '../input/flag-values.js';
import { printJson } from '../output/json.js';
import { note } from '../output/streams.js';
import { printTable, type TableColumns } from '../output/table.js';
import { roughDuration } from '../output/text.js';
import { warnIfUnannounced } from '../type-warning.js';

const LABELS = { 'query.type': '--type', 'query.limit': '--limit' };

const COLUMNS: TableColumns<GroupStats> = {
  TYPE: ({ type }) => type,
  GROUP: ({ group, paused }) => (paused ? `${group} (paused)` : group),
  QUEUED: ({ queued }) => queued,
  RUNNING: ({ running }) => running,
  'OLDEST WAIT': ({ oldestWaitMs }) => roughDuration(oldestWaitMs),
};

export function addGroupsCommand(program: Command): void {
  const command = program
    .command('groups')
    .description('list the groups that have the most tasks ready to start')
    .option('--type <type>', 'only the groups of this type')
    .option('--limit <n>', 'the most to list, up to 100 (default: 20)', numeric)
    .addHelpText('after', examples('millrace groups', 'millrace groups --type report.build --limit 5 --json'))
    .action(list);
  addConnectionFlags(command);
}

async function list(
  { type, limit, json }: JsonFlag & { type?: string; limit?: number },
  command: Command,
): Promise<void> {
  const query = await inUserTerms(LABELS, () => parseGroupQuery({ type, limit }));
  await withQueue(command, async (backend) => {
    const groups = await backend.groups(query);
    if (json) return printJson(groups);
    if (groups.length > 0) return printTable(groups, COLUMNS);
    await warnIfUnannounced(backend, type);
    note('No group has a task that is ready to start.');
  });
}
