// Decides whether a push starts a run, and pins the run's versions. A run uses the same definitions of its flow and
// sub-flows for its whole life, whatever is published later. Their hashes are in its head, which is the part of a run's
// state that its record holds.
import type { PushSpec } from '../../model/backend.js';
import { invalid, MillraceError } from '../../model/errors.js';
import type { Admission } from '../../queue/flow-hooks.js';
import type { Transaction } from '../../queue/transaction.js';
import type { RunHead } from '../../store/store.js';
import { didYouMean } from '../../util/suggest.js';
import { namedFlowsIn, type Plan } from '../parse/plan.js';
import type { FlowCatalog } from './catalog.js';

/**
 * The definitions that a new run will use, or the reason why it cannot start. `plan` and `version` are those of its own
 * flow. `flows` has the hash for that flow and for each flow that it can reach, by name.
 */
type PinnedVersions = { plan: Plan; version: number; flows: Record<string, string> } | MillraceError;

const pinKey = ({ type, settings }: Pick<PushSpec, 'type' | 'settings'>): string =>
  `${settings?.version ?? ''}@${type}`;

/**
 * Loads the flows that these pushes name. The function that it resolves with takes one of the pushes, and returns the
 * head for a new run, an error if the push is refused, or undefined for a plain task.
 */
export async function admit(
  catalog: FlowCatalog,
  tx: Transaction,
  specs: readonly Pick<PushSpec, 'type' | 'settings'>[],
): Promise<Admission> {
  const types = new Set<string>();
  for (const { type } of specs) types.add(type);
  await catalog.load(tx, types);
  const flows = new Set(Array.from(types).filter((type) => catalog.listing(tx, type)));
  const pins = new Map<string, PinnedVersions>();
  if (flows.size > 0) {
    for (const spec of specs) {
      if (flows.has(spec.type) && !pins.has(pinKey(spec)))
        pins.set(pinKey(spec), await pin(catalog, tx, spec));
    }
  }
  return (spec) => {
    const { type, settings } = spec;
    if (flows.has(type)) return headOf(pins.get(pinKey(spec))!, settings?.targets);
    if (settings?.version === undefined && !settings?.targets) return undefined;
    return new MillraceError(
      'NOT_FOUND',
      `No flow is named ${JSON.stringify(type)}, and version and targets are for flows.`,
    );
  };
}

/** Pins the version that the push asks for, or else the latest, together with its sub-flows. */
async function pin(
  catalog: FlowCatalog,
  tx: Transaction,
  { type, settings }: Pick<PushSpec, 'type' | 'settings'>,
): Promise<PinnedVersions> {
  const { versions } = catalog.listing(tx, type)!;
  const version = settings?.version ?? versions.length;
  const hash = versions[version - 1]?.hash;
  if (!hash)
    return new MillraceError(
      'NOT_FOUND',
      `The flow ${type} has versions 1 to ${versions.length}, not ${version}.`,
    );
  return pinSubFlows(catalog, tx, { type, version, hash, plan: await catalog.plan(hash) });
}

/** Pins the given definition, and the latest version of every flow that it names, directly or through other flows. */
export async function pinSubFlows(
  catalog: FlowCatalog,
  tx: Transaction,
  { type, version, hash, plan }: { type: string; version: number; hash: string; plan: Plan },
): Promise<PinnedVersions> {
  const hashes = new Map([[type, hash]]);
  // The loop also visits the hashes that it adds to the map.
  for (const each of hashes.values()) {
    const named = namedFlowsIn(each === hash ? plan : await catalog.plan(each));
    const names = Array.from(named).filter((name) => !hashes.has(name));
    await catalog.load(tx, names);
    for (const name of names) {
      const latest = catalog.listing(tx, name)?.versions.at(-1);
      if (!latest)
        return new MillraceError('NOT_FOUND', `The flow ${type} needs the flow ${name}. Publish that first.`);
      hashes.set(name, latest.hash);
    }
  }
  return { plan, version, flows: Object.fromEntries(hashes) };
}

/** Builds the head of a new run, or returns an error if the pinning failed or `targets` does not fit the flow. */
export function headOf(
  pinned: PinnedVersions,
  targets: readonly string[] | undefined,
): RunHead | MillraceError {
  if (pinned instanceof MillraceError) return pinned;
  const { plan, version, flows } = pinned;
  if (targets && plan.start !== undefined)
    return invalid('options.targets', `is for DAGs, and ${plan.name} is a route.`);
  const unknown = targets?.find((name) => !plan.nodes.has(name));
  if (unknown !== undefined) {
    const hint = didYouMean(unknown, plan.nodes.keys());
    return invalid(
      'options.targets',
      `names ${JSON.stringify(unknown)}, which is not a node of ${plan.name}.${hint}`,
    );
  }
  return { version, flows, targets, serial: 0, visits: 0, tasks: 0, signals: 0, agendaFrom: 0, agendaTo: 0 };
}
