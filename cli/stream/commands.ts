// `millrace stream run` and `millrace stream graph`. Both load a network from a file, and connect its port `in` to
// the input and its port `out` to stdout.
import { createReadStream } from 'node:fs';
import type { Command } from 'commander';
import {
  checkChoice,
  defaultLogger,
  GRAPH_FORMATS,
  ignore,
  isSetup,
  isTask,
} from '../../src/for-cli/basics.js';
import {
  isNode,
  Pusher,
  readNetwork,
  type ReadNetworkOptions,
  type LoadedNetwork,
} from '../../src/for-cli/streams.js';
import type { Queue, QueueApi } from '../../src/index.js';
import {
  network,
  type Network,
  type NodeDefinition,
  type NodeStats,
  type Stream,
} from '../../src/stream/index.js';
import { withQueue, type JsonFlag } from '../connect.js';
import { usageError } from '../failure.js';
import { isFlowFile } from '../flow/file-names.js';
import { readDefinitionFile, refuseProblems } from '../flow/files.js';
import {
  exportsOf,
  forReadingOutputs,
  loadModules,
  modulesAt,
  type LoadedModules,
} from '../input/modules.js';
import { note, print, reserveStdout } from '../output/streams.js';
import { printTable, type TableColumns } from '../output/table.js';
import { printable, roughDuration } from '../output/text.js';
import { ShutdownSignals } from '../serve/shutdown.js';
import { LEVELS, loadSettings, type Settings } from '../settings/settings.js';
import { warnIfUnannounced } from '../type-warning.js';
import { stdoutNode, valuesIn } from './json-lines.js';

export interface StreamRunFlags extends JsonFlag {
  tasks?: string[];
  input?: string;
  stats?: boolean;
}

export interface StreamGraphFlags {
  tasks?: string[];
  format?: string;
}

/** What a network needs of a queue, to run the tasks of its `through` nodes. */
type StreamTaskRunner = Pick<QueueApi, 'run'>;

const NODE_COLUMNS: TableColumns<NodeStats> = {
  NODE: (node) => node.name,
  IN: (node) => node.received,
  OUT: (node) => Object.values(node.emitted).reduce((sum, count) => sum + count, 0),
  ERRORS: (node) => node.errors,
  BUSY: (node) => roughDuration(node.busyMs / node.concurrency),
};

async function loadNodesAndTasks(
  paths: readonly string[] = [],
): Promise<{ nodes: NodeDefinition[]; modules: LoadedModules }> {
  const nodes: NodeDefinition[] = [];
  const withTasks: string[] = [];
  for (const path of paths) {
    const files = await modulesAt(path);
    const exported: unknown[] = [];
    for (const file of files.filter((each) => !isFlowFile(each))) exported.push(...(await exportsOf(file)));
    nodes.push(...exported.filter(isNode));
    if (files.some(isFlowFile) || exported.some(isTask) || exported.some(isSetup)) withTasks.push(path);
    else if (!exported.some(isNode)) throw usageError(`${path} exports no node and no task.`);
  }
  return { nodes, modules: await loadModules(withTasks) };
}

async function loadDefinition(
  path: string,
  dependencies: ReadNetworkOptions,
): Promise<{ definition: LoadedNetwork; types: string[] }> {
  const { definition, types, problems } = readNetwork(await readDefinitionFile(path), dependencies);
  refuseProblems([{ path, problems }], () => true);
  return { definition: definition!, types };
}

/** Returns a network that feeds `items` to the loaded definition and prints what comes out of it. */
function connectNetwork(
  definition: LoadedNetwork,
  items: () => AsyncIterable<unknown> | Iterable<unknown>,
): Network {
  const net = network();
  const input =
    definition.inputs.in && net.from(items, { name: definition.name === 'input' ? 'stdin' : 'input' });
  const { inputs, outputs } = net.add(definition);
  input?.to(inputs.in);
  (outputs.out as Stream<unknown> | undefined)?.to(net.add(stdoutNode()).inputs.in);
  return net;
}

export async function graph(file: string, flags: StreamGraphFlags): Promise<void> {
  reserveStdout();
  const format = checkChoice(flags.format ?? 'mermaid', GRAPH_FORMATS, '--format');
  const { nodes } = await loadNodesAndTasks(flags.tasks);
  const { definition } = await loadDefinition(file, { nodes, queue: { run: ignore as never } });
  print(
    connectNetwork(definition, () => [])
      .graph(format)
      .split('\n')
      .map(printable)
      .join('\n'),
  );
}

export async function run(file: string, flags: StreamRunFlags, command: Command): Promise<void> {
  reserveStdout();
  const settings = await loadSettings(command);
  const { nodes, modules } = await loadNodesAndTasks(flags.tasks);
  const { tasks, setups } = modules;
  const flagNamesQueue = (['address', 'redis', 'fleet', 'context'] as const).some(
    (name) => settings.level(name) === LEVELS.flag,
  );
  const isLocal = tasks.length > 0 && !flagNamesQueue;
  // Only the file says whether a queue is needed, but loading the file needs a queue to refer to. So `queue` forwards
  // to `runner`, which is set below before the network starts.
  let runner: StreamTaskRunner;
  const queue = {
    run: (...args: Parameters<StreamTaskRunner['run']>) => runner.run(...args),
  } as StreamTaskRunner;
  const { definition, types } = await loadDefinition(file, {
    nodes,
    queue,
    types: isLocal ? tasks.map(({ name }) => name) : undefined,
  });
  if (flags.input !== undefined && !definition.inputs.in)
    throw usageError(`${file} reads no input, so --input does not go with it.`);

  // With setups, signals are handled from before their start, so that each setup that has started is also stopped.
  const earlySignal = setups.length > 0 ? new ShutdownSignals().requested() : undefined;
  const runAll = (): Promise<void> =>
    runNetwork(definition, flags, settings, earlySignal ?? new ShutdownSignals().requested());
  // The modules' nodes run in this process whatever runs the tasks, and may need what a setup starts. So the setups
  // always start here, on a local queue that has handlers only if the network's tasks run on it.
  const withLocalQueue = async (
    given: LoadedModules,
    work: (local: QueueApi) => Promise<void>,
  ): Promise<void> => {
    const { prepareQueue } = await import('../../src/for-cli/queue.js');
    const { sourceOf, whileStarted } = await import('../open-queue.js');
    const { withQueueOptions } = await import('../settings/queue-settings.js');
    const local: Queue = await withQueueOptions(settings, ({ concurrency, threads, maxValueBytes }) =>
      prepareQueue({ concurrency, threads, maxValueBytes, tasks: sourceOf(given), logger: defaultLogger }),
    );
    await whileStarted(local, () => work(local));
  };
  const runOnQueueElsewhere = (): Promise<void> =>
    withQueue(
      command,
      async (backend) => {
        for (const type of new Set(types))
          await warnIfUnannounced(backend, type, ', so its items wait for one');
        runner = new Pusher({
          backend: () => backend,
          maxValueBytes: settings.maxValueBytes,
        }) as StreamTaskRunner;
        await runAll();
      },
      forReadingOutputs(modules),
    );

  if (types.length > 0 && isLocal) {
    return withLocalQueue(modules, (local) => {
      runner = local;
      return runAll();
    });
  }
  const work = types.length === 0 ? runAll : runOnQueueElsewhere;
  await (setups.length > 0 ? withLocalQueue({ tasks: [], setups }, work) : work());
}

async function runNetwork(
  definition: LoadedNetwork,
  { input, stats, json }: StreamRunFlags,
  settings: Settings,
  signalled: Promise<unknown>,
): Promise<void> {
  const isStdin = input === undefined || input === '-';
  const inputErrors: unknown[] = [];
  const net = connectNetwork(definition, () => {
    if (isStdin && process.stdin.isTTY) note('Reading JSON Lines from the terminal. Ctrl-D ends them.');
    const source = isStdin ? process.stdin : createReadStream(input);
    return valuesIn(source, isStdin ? 'stdin' : input, settings.maxValueBytes, (error) =>
      inputErrors.push(error),
    );
  });
  void signalled.then(() => {
    note('Stopping: the items under way are let through. A second signal ends it at once.');
    return net.stop({ grace: settings.text('grace') }).catch(ignore);
  });
  try {
    await net.run();
  } finally {
    if (stats) printStats(net, json);
  }
  if (inputErrors.length > 0) throw inputErrors[0];
}

function printStats(net: Network, json = false): void {
  const stats = net.stats();
  if (json) return note(JSON.stringify(stats));
  printTable(stats.nodes, NODE_COLUMNS, { to: note });
  if (stats.bottleneck) note(`The bottleneck is ${stats.bottleneck}.`);
}
