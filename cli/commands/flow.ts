// The `flow` command and its subcommands.
import type { Command } from 'commander';
import { checkName, optional, parseTrailQuery } from '../../src/for-cli/basics.js';
import type { FlowInfo } from '../../src/index.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { inUserTerms } from '../failure.js';
import type { FlowCheckFlags } from '../flow/check.js';
import type { FlowGraphFlags } from '../flow/graph.js';
import type { FlowPublishFlags } from '../flow/publish.js';
import { examples } from '../help.js';
import { numeric, repeated } from '../input/flag-values.js';
import { printJson } from '../output/json.js';
import { note } from '../output/streams.js';
import { printTable, type TableColumns } from '../output/table.js';
import { fromNow } from '../output/text.js';

const FILES_HELP = 'flows in YAML or JSON, which may name each other';
const EXAMPLES = {
  check: [
    'millrace flow check report.yaml --tasks tasks.ts',
    'millrace flow check flows/*.yaml --address localhost:50051',
  ],
  graph: [
    'millrace flow graph report.yaml',
    'millrace flow graph report --format dot | dot -Tsvg > report.svg',
  ],
  publish: ['millrace flow publish flows/*.yaml'],
  list: ['millrace flow list', 'millrace flow list report --json'],
  trail: ['millrace flow trail claim-7'],
};

const FLOW_COLUMNS: TableColumns<FlowInfo> = {
  NAME: (flow) => flow.name,
  VERSION: (flow) => flow.version,
  PUBLISHED: (flow) => fromNow(flow.publishedAt),
  NODES: (flow) => Object.keys(flow.definition.nodes).length,
  DESCRIPTION: (flow) => flow.definition.description,
};

export function addFlowCommands(program: Command): void {
  const flow = program
    .command('flow')
    .description('check, draw, publish and list flows, and show the trail of a run')
    .addHelpText('after', examples(...Object.values(EXAMPLES).map(([first]) => first!)));
  const add = (name: keyof typeof EXAMPLES): Command =>
    flow.command(name).addHelpText('after', examples(...EXAMPLES[name]));

  // The modules of check, graph and publish are imported on demand, because they load YAML and JSONata.
  const commands = [
    add('check')
      .description('find the mistakes in flow files')
      .argument('<files...>', FILES_HELP)
      .option(
        '--tasks <module>',
        'check names and schemas against the tasks of this module; repeatable',
        repeated,
      )
      .action(async (files: string[], flags: FlowCheckFlags, command: Command) =>
        (await import('../flow/check.js')).check(files, flags, command),
      ),
    add('graph')
      .description('print a flow as a diagram')
      .argument('<flow>', 'a .yaml or .json file, or the name of a published flow')
      .option('--format <format>', 'mermaid or dot (default: mermaid)')
      .option('--flow-version <n>', 'the version of a published flow (default: the latest)', numeric)
      .option('--tasks <module>', 'look for the name in this module; repeatable', repeated)
      .action(async (name: string, flags: FlowGraphFlags, command: Command) =>
        (await import('../flow/graph.js')).graph(name, flags, command),
      ),
    add('publish')
      .description('check flow files, and store each as its next version')
      .argument('<files...>', FILES_HELP)
      .option('--force', 'accept a task name that looks like a misspelling of a known one')
      .action(async (files: string[], flags: FlowPublishFlags, command: Command) =>
        (await import('../flow/publish.js')).publish(files, flags, command),
      ),
    add('list')
      .description('list the published flows')
      .argument('[name]', 'list the versions of this flow')
      .action(list),
    add('trail')
      .description('list each visit of each node of a run')
      .argument('<id>', 'the id of the run')
      .option('--limit <n>', 'the most to list, up to 1000 (default: 50)', numeric)
      .option('--cursor <cursor>', 'go on where an earlier list stopped')
      .action(trail),
  ];
  for (const command of commands) addConnectionFlags(command);
}

async function list(name: string | undefined, { json }: JsonFlag, command: Command): Promise<void> {
  optional(name, () => checkName(name, 'name'));
  const flows = await withQueue(command, (backend) => backend.flows(name));
  if (json) printJson(flows);
  else if (flows.length === 0) note('No flow is published.');
  else printTable(flows, FLOW_COLUMNS, { lastIsProse: true });
}

async function trail(
  id: string,
  { limit, cursor, json }: JsonFlag & { limit?: number; cursor?: string },
  command: Command,
): Promise<void> {
  checkName(id, 'id');
  const page = await inUserTerms({ 'query.limit': '--limit', 'query.cursor': '--cursor' }, () => {
    const query = parseTrailQuery({ limit, cursor });
    return withQueue(command, (backend) => backend.trail(id, query));
  });
  if (json) return printJson(page);
  if (page.items.length === 0) note('No visits.');
  else (await import('../flow/trail.js')).printTrail(page.items);
  if (page.cursor) note(`There are more: add --cursor ${page.cursor}`);
}
