// Checks flow definitions against the tasks and flows that the namespace has, and then publishes them or runs them as
// drafts. `Flows` is the only caller.
import { invalidDefinition } from '../../definition/invalid-definition.js';
import { problemText, stopsPublishing } from '../../expression/problems.js';
import type { PushSpec } from '../../model/backend.js';
import { checkName } from '../../model/checks.js';
import { MillraceError } from '../../model/errors.js';
import type { FlowSource, Publication } from '../../model/flow-data.js';
import type { FlowCheck } from '../../model/flow-graph.js';
import type { TypeInfo } from '../../model/record.js';
import type { Engine } from '../../queue/engine.js';
import { fleetsByType, liveWorkers } from '../../queue/fleet-limits.js';
import { create } from '../../queue/lifecycle.js';
import { hashOf } from '../../util/hash.js';
import type { CheckReport } from '../check/check-report.js';
import { headOf, pinSubFlows } from './admission.js';
import { definitionAddress, DRAFT, listingAddress, type FlowCatalog, type FlowListing } from './catalog.js';

const DRAFT_SUFFIX = ' (draft)';

export interface PublisherParts {
  readonly engine: Engine;
  readonly catalog: FlowCatalog;
  readonly closing: AbortSignal;
}

/** Checks a definition against the task types that workers have announced and the flows that are published. */
async function checkInFleet(
  { engine, catalog, closing }: PublisherParts,
  source: FlowSource,
): Promise<CheckReport> {
  // The checker is imported on demand, so that a queue without flows does not load YAML and JSONata.
  const { checkWithinLimits } = await import('../check/check-report.js');
  const [announced, published] = await Promise.all([engine.backend.types(), catalog.list()]);
  const types = new Map<string, TypeInfo>(
    [...announced, ...(source.types ?? [])].map((info) => [info.type, info]),
  );
  const flows = new Map(published.map(({ name, definition }) => [name, { inputSchema: definition.input }]));
  return checkWithinLimits(source.text, { types, flows }, closing);
}

/** Checks a definition, and throws if it has a problem that stops publishing. Any problems returned are warnings. */
async function checkOrThrow(parts: PublisherParts, source: FlowSource): Promise<Required<CheckReport>> {
  const report = await checkInFleet(parts, source);
  let blocking = report.problems.filter((problem) => stopsPublishing(problem, source.force));
  if (blocking.some((problem) => problem.onlyWarnsIfPublished) && (await isPublished(parts, report)))
    blocking = blocking.filter((problem) => !problem.onlyWarnsIfPublished);
  if (blocking.length > 0) throw invalidDefinition(source.text, report.name, blocking);
  return report as Required<CheckReport>;
}

async function isPublished({ engine }: PublisherParts, { name, data }: CheckReport): Promise<boolean> {
  const [entry] = await engine.options.store.readEntries([listingAddress(name!)]);
  const hash = hashOf(data);
  return (
    entry !== undefined &&
    (JSON.parse(entry.value) as FlowListing).versions.some((each) => each.hash === hash)
  );
}

/** Returns a definition's problems and its graph, and stores nothing. */
export async function check(parts: PublisherParts, text: string): Promise<FlowCheck> {
  const { graph, problems } = await checkInFleet(parts, { text });
  return {
    graph,
    problems: problems.map((problem) => ({
      severity: stopsPublishing(problem) ? 'error' : 'warning',
      message: problemText(problem),
      path: [...problem.path],
      line: problem.line!,
      column: problem.column!,
    })),
  };
}

/**
 * Starts a run of a definition without publishing it. The run's type is the flow's name with a suffix, which keeps it
 * apart from the runs of a published version. `push.id` must be new, because its record is not read.
 */
export async function runDraft(
  parts: PublisherParts,
  text: string,
  push: Omit<PushSpec, 'type'>,
): Promise<void> {
  const { engine, catalog } = parts;
  const { data } = await checkOrThrow(parts, { text });
  const plan = await (await import('../parse/compile.js')).compileStored(data);
  const type = checkName(plan.name + DRAFT_SUFFIX, 'name');
  await engine.transactions.run(async (tx) => {
    const run = headOf(
      await pinSubFlows(catalog, tx, { type, version: 0, hash: DRAFT, plan }),
      push.settings?.targets,
    );
    if (run instanceof MillraceError) throw run;
    tx.cacheRecord(push.id, undefined);
    create(tx, { ...push, type }, { run });
    tx.ownedEntries.set(tx.get(push.id)!.table!, DRAFT, JSON.stringify(data));
  });
}

/** Checks a definition, and stores it as the flow's next version unless it equals the latest. */
export async function publish(parts: PublisherParts, source: FlowSource): Promise<Publication> {
  const { engine, catalog } = parts;
  const [{ data, name, newerKeys, problems }, workers] = await Promise.all([
    checkOrThrow(parts, source),
    engine.backend.workers(),
  ]);
  if (workers.some((worker) => worker.types.includes(name))) {
    throw new MillraceError(
      'CONFLICT',
      `A worker runs a task named ${JSON.stringify(name)}. Give the flow another name.`,
    );
  }
  const hash = hashOf(data);
  const address = listingAddress(name);
  const { version, changed } = await engine.transactions.run(async (tx) => {
    await tx.loadEntries([address]);
    const listing = catalog.listing(tx, name);
    const versions = listing?.versions ?? [];
    if (versions.at(-1)?.hash === hash || (listing && source.ifAbsent))
      return { version: versions.length, changed: false };
    const next: FlowListing = { ...listing, versions: [...versions, { hash, publishedAt: tx.now }] };
    tx.grows = true;
    tx.setEntry(definitionAddress(hash), JSON.stringify(data));
    tx.setEntry(address, JSON.stringify(next));
    return { version: next.versions.length, changed: true };
  });
  catalog.forget(name);
  const warnings = [...problems.map(problemText), ...(await warnOfOldWorkers(engine, name, newerKeys))];
  return { name, version, changed, warnings };
}

/**
 * Returns a warning if workers of release 0.1.0 are live and would misread the flow. It is logged too, because nobody
 * reads the warnings of the flows that a process publishes as it starts.
 */
async function warnOfOldWorkers(
  engine: Engine,
  name: string,
  newerKeys: readonly string[],
): Promise<string[]> {
  if (newerKeys.length === 0) return [];
  const { store, clock, logger } = engine.options;
  const fleets = fleetsByType(await liveWorkers(store, clock.now()));
  if (!Array.from(fleets.values()).some(({ hasOldWorkers }) => hasOldWorkers)) return [];
  const warning =
    `The flow ${name} uses ${newerKeys.join(', ')}, which the live workers of release 0.1.0 ignore. ` +
    'Push it only once every process is upgraded.';
  logger.warn({ type: name }, warning);
  return [warning];
}
