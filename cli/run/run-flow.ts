// The part of `millrace run` that is only for flows. It is imported on demand.
import {
  didYouMean,
  endsWithin,
  isMillraceError,
  type Backend,
  type JsonText,
  type PushSpec,
  type TaskResult,
} from '../../src/for-cli/basics.js';
import { allNodes, reachableFrom, compile, type Plan, type PlanNode } from '../../src/for-cli/flows.js';
import type { NodeRecord } from '../../src/index.js';
import { usageError } from '../failure.js';
import { knownToQueue } from '../flow/known.js';
import { NodeProgress } from './node-progress.js';

const UPDATE_MS = 100;

/** A signal from --signal, which is sent as soon as the run is pushed. */
export interface StartSignal {
  readonly name: string;
  readonly valueJson: JsonText;
}

/**
 * Runs a flow and prints its progress. Nothing outside this process can reach the queue, so a run that needs a
 * missing handler or a signal that was not given would wait for ever. Such a run is refused.
 */
export async function runFlow(
  backend: Backend,
  spec: PushSpec,
  signals: readonly StartSignal[],
): Promise<TaskResult> {
  const { types, flows } = await knownToQueue(backend);
  const nodes = reachableNodes(spec.type, new Map(flows.map((flow) => [flow.name, compile(flow)])));
  checkHandlers(nodes, [...types.map(({ type }) => type), ...flows.map(({ name }) => name)]);
  checkSignalNames(nodes, signals);

  await backend.push([spec]);
  const result = backend.wait(spec.id, { resumed: true });
  for (const { name, valueJson } of signals) {
    await backend.signal(spec.id, name, valueJson).catch((error: unknown) => {
      // A conflict means that the run ended before the signal was sent.
      if (!isMillraceError(error, 'CONFLICT')) throw error;
    });
  }
  const progress = new NodeProgress(backend, spec.id);
  for (let ended = false; !ended;) {
    ended = await endsWithin(result, UPDATE_MS);
    const run = await backend.get(spec.id);
    await progress.update(run?.nodes);
    const signal =
      run?.state === 'waiting' && !spec.settings?.timeout ? signalWithoutTimeout(run.nodes) : undefined;
    if (signal)
      throw usageError(
        `The run waits for the signal ${JSON.stringify(signal)}. Give it as --signal ${signal}=JSON.`,
      );
  }
  return result;
}

function typesUsedBy({ work, fallback }: PlanNode): string[] {
  return [...(work.kind === 'task' ? [work.type] : work.kind === 'flow' ? [work.name] : []), ...fallback];
}

/** Returns the nodes of the named flow and of every flow that it uses, at any depth. */
function reachableNodes(name: string, plans: ReadonlyMap<string, Plan>): PlanNode[] {
  const nodesOf = (flow: string): PlanNode[] =>
    plans.has(flow) ? Array.from(allNodes(plans.get(flow)!)) : [];
  return Array.from(reachableFrom([name], (flow) => nodesOf(flow).flatMap(typesUsedBy))).flatMap(nodesOf);
}

function checkHandlers(nodes: readonly PlanNode[], known: readonly string[]): void {
  for (const node of nodes) {
    const missing = typesUsedBy(node).find((name) => !known.includes(name));
    if (missing === undefined) continue;
    const hint = didYouMean(missing, known) || ' Export it from a module given with --tasks.';
    throw usageError(
      `The node ${node.name} needs the task ${JSON.stringify(missing)}, which has no handler here.${hint}`,
    );
  }
}

function checkSignalNames(nodes: readonly PlanNode[], signals: readonly StartSignal[]): void {
  const waits = nodes.flatMap(({ work }) => (work.kind === 'wait' ? work.argument : []));
  const names = waits.flatMap((wait) => (wait.kind === 'literal' ? String(wait.value) : []));
  // If an expression computes the name of any awaited signal, every given name may be right.
  const unexpected = names.length === waits.length && signals.find(({ name }) => !names.includes(name));
  if (unexpected)
    throw usageError(
      `No node waits for the signal ${JSON.stringify(unexpected.name)}.${didYouMean(unexpected.name, names)}`,
    );
}

/** Returns the name of a signal that a node waits for, where neither that node nor a node around it has a timeout. */
function signalWithoutTimeout(nodes: Record<string, NodeRecord> = {}): string | undefined {
  return Object.values(nodes)
    .filter(({ until }) => until === undefined)
    .map((node) => node.signal ?? signalWithoutTimeout(node.nodes))
    .find(Boolean);
}
