// The commands that describe a queue and its workers: stats, types and workers.
import type { Command } from 'commander';
import { TASK_STATES, type JsonSchema } from '../../src/for-cli/basics.js';
import type { Stats, TypeInfo, WorkerInfo } from '../../src/index.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { examples } from '../help.js';
import { printJson } from '../output/json.js';
import { note } from '../output/streams.js';
import { printTable, type TableColumns } from '../output/table.js';
import { fromNow } from '../output/text.js';

const TYPE_COLUMNS: TableColumns<TypeInfo> = {
  TYPE: (info) => info.type,
  INPUT: (info) => schemaOutline(info.inputSchema),
  DESCRIPTION: (info) => info.description,
};

const WORKER_COLUMNS: TableColumns<WorkerInfo> = {
  ID: (worker) => worker.id,
  RUNNING: (worker) => `${worker.running}/${worker.concurrency}`,
  STARTED: (worker) => fromNow(worker.startedAt),
  SEEN: (worker) => fromNow(worker.seenAt),
  TYPES: (worker) => worker.types.join(', '),
};

const MAX_FIELDS_SHOWN = 4;

export function addFleetCommands(program: Command): void {
  const commands = [
    program.command('stats').description('count the tasks of each type by state').action(stats),
    program
      .command('types')
      .description('list the task types that workers have announced; see also flow list')
      .action(types),
    program.command('workers').description('list the live workers').action(workers),
  ];
  for (const command of commands) {
    const call = `millrace ${command.name()}`;
    addConnectionFlags(command).addHelpText(
      'after',
      examples(call, `${call} --redis redis://localhost --json`),
    );
  }
}

async function stats({ json }: JsonFlag, command: Command): Promise<void> {
  const counts = await withQueue(command, (backend) => backend.stats());
  if (json) printJson(counts);
  else if (counts.types.length === 0) note('No tasks, and no worker has announced a type.');
  else printStats(counts);
}

function printStats({ types, ...total }: Stats): void {
  type StatsRow = typeof total & { type: string; paused?: boolean; flow?: boolean; workers?: number };
  const columns: TableColumns<StatsRow> = { TYPE: (row) => (row.paused ? `${row.type} (paused)` : row.type) };
  for (const state of TASK_STATES) {
    if (state !== 'waiting' || total.waiting > 0) columns[state.toUpperCase()] = (row) => row[state];
  }
  columns.WORKERS = (row) => (row.flow ? 'flow' : (row.workers ?? ''));
  printTable<StatsRow>(types.length > 1 ? [...types, { ...total, type: '(all)' }] : types, columns);
}

async function types({ json }: JsonFlag, command: Command): Promise<void> {
  const announced = await withQueue(command, (backend) => backend.types());
  if (json) printJson(announced);
  else if (announced.length === 0) note('No worker has announced a type.');
  else printTable(announced, TYPE_COLUMNS, { lastIsProse: true });
}

async function workers({ json }: JsonFlag, command: Command): Promise<void> {
  const live = await withQueue(command, (backend) => backend.workers());
  if (json) printJson(live);
  else if (live.length === 0) note('No worker is running.');
  else printTable(live, WORKER_COLUMNS, { lastIsProse: true });
}

/**
 * Describes an input schema in a few characters: an object by its first fields, as in `{url, width?}`, and any other
 * value by its type.
 */
function schemaOutline({ properties, required, type }: JsonSchema = {}): string | undefined {
  if (!properties) return typeof type === 'string' ? type : undefined;
  const needed: unknown[] = Array.isArray(required) ? required : [];
  const fields = Object.keys(properties).map((name) => (needed.includes(name) ? name : `${name}?`));
  if (fields.length > MAX_FIELDS_SHOWN) fields.splice(MAX_FIELDS_SHOWN, Infinity, '…');
  return `{${fields.join(', ')}}`;
}
