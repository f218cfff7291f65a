// `millrace flow graph`: draws a flow that comes from a file, from a module or from the queue.
import type { Command } from 'commander';
import {
  checkChoice,
  checkInteger,
  checkName,
  didYouMean,
  GRAPH_FORMATS,
  MillraceError,
  optional,
} from '../../src/for-cli/basics.js';
import { checkFlow, compile, drawPlan, invalidDefinition, type Plan } from '../../src/for-cli/flows.js';
import { withQueue, type JsonFlag } from '../connect.js';
import { usageError } from '../failure.js';
import { loadTasks } from '../input/modules.js';
import { printJson } from '../output/json.js';
import { print, reserveStdout } from '../output/streams.js';
import { printable } from '../output/text.js';
import { isFlowFile } from './file-names.js';
import { checkFiles, isCertain, refuseProblems } from './files.js';
import { knownFromTasks } from './known.js';

export interface FlowGraphFlags extends JsonFlag {
  format?: string;
  flowVersion?: number;
  tasks?: string[];
}

export async function graph(flow: string, flags: FlowGraphFlags, command: Command): Promise<void> {
  reserveStdout();
  const format = checkChoice(flags.format ?? 'mermaid', GRAPH_FORMATS, '--format');
  const version = optional(flags.flowVersion, (given) => checkInteger(given, '--flow-version', 1));
  if (version !== undefined && (flags.tasks || isFlowFile(flow))) {
    throw usageError('--flow-version is for a published flow.');
  }
  let plan: Plan;
  if (isFlowFile(flow)) plan = refuseProblems(await checkFiles([flow]), isCertain)[0]!.plan;
  else if (flags.tasks) plan = await exportedPlan(flow, flags.tasks);
  else plan = await publishedPlan(checkName(flow, 'name'), version, command);
  const drawing = drawPlan(plan, format);
  if (flags.json) printJson(drawing);
  else print(drawing.split('\n').map(printable).join('\n'));
}

async function exportedPlan(name: string, modules: readonly string[]): Promise<Plan> {
  const { flows } = knownFromTasks(await loadTasks(modules));
  const definition = flows.findLast((flow) => flow.name === name);
  if (!definition) {
    const hint = didYouMean(
      name,
      flows.map((flow) => flow.name),
    );
    throw usageError(`No flow in ${modules.join(', ')} is named ${JSON.stringify(name)}.${hint}`);
  }
  const text = JSON.stringify(definition);
  const { plan, problems } = checkFlow(text);
  if (problems.length > 0) throw invalidDefinition(text, name, problems);
  return plan!;
}

async function publishedPlan(name: string, version: number | undefined, command: Command): Promise<Plan> {
  const versions = await withQueue(command, (backend) => backend.flows(name));
  const chosen = versions[(version ?? versions.length) - 1];
  if (chosen) return compile(chosen.definition);
  throw new MillraceError(
    'NOT_FOUND',
    `The flow ${name} has versions 1 to ${versions.length}, not ${version}.`,
  );
}
