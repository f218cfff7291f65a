import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';

export class Refusal extends Error {
  constructor(
    readonly code: number,
    readonly reason: string,
    message: string,
  ) {
    super(message);
  }
}

const COUNTS_GENERATIONS = ['Deployment', 'StatefulSet', 'HorizontalPodAutoscaler', 'ScaledObject'];

/**
 * Returns every leaf value with its path. A list counts as one field, though a real server tells some lists' items
 * apart.
 */
function fieldsOf(value: any, path: string[] = []): [string, unknown][] {
  const isLeaf =
    typeof value !== 'object' || value === null || Array.isArray(value) || !Object.keys(value).length;
  if (isLeaf) return [[JSON.stringify(path), value]];
  return Object.entries(value).flatMap(([key, member]) => fieldsOf(member, [...path, key]));
}

function setField(object: any, field: string, value: unknown) {
  const path: string[] = JSON.parse(field);
  const parent = path.slice(0, -1).reduce((node, key) => (node[key] ??= {}), object);
  if (value === undefined) delete parent[path.at(-1)!];
  else parent[path.at(-1)!] = value;
}

/** The objects of a cluster, with the field ownership of server-side apply. */
export class Objects {
  readonly #all = new Set<any>();
  /** The fields that each manager owns, by the object's uid. */
  readonly #owners = new Map<string, Map<string, Set<string>>>();
  #version = 0;

  list(kind: string, namespace?: string): any[] {
    return [...this.#all].filter(
      (o) => o.kind === kind && (!namespace || o.metadata.namespace === namespace),
    );
  }

  find(kind: string, name: string, namespace?: string) {
    return this.list(kind, namespace).find(({ metadata }) => metadata.name === name);
  }

  titles() {
    return [...this.#all].map(({ kind, metadata }) => `${kind} ${metadata.name}`).sort();
  }

  add(object: any) {
    const generation = COUNTS_GENERATIONS.includes(object.kind) ? 1 : undefined;
    const creationTimestamp = new Date().toISOString();
    Object.assign(object.metadata, {
      uid: randomUUID(),
      resourceVersion: `${++this.#version}`,
      generation,
      creationTimestamp,
    });
    this.#all.add(object);
    return object;
  }

  remove(object: any) {
    this.#all.delete(object);
  }

  /** What a manager applied before and now leaves out is removed, unless another one also owns it. */
  apply(applied: any, manager: string, { force = false, dryRun = false, keep = false } = {}) {
    const live = this.find(applied.kind, applied.metadata.name, applied.metadata.namespace);
    const next = structuredClone(live ?? {});
    const current = new Map(fieldsOf(next));
    const owners = structuredClone(this.#owners.get(live?.metadata.uid) ?? new Map<string, Set<string>>());
    const before = owners.get(manager) ?? new Set<string>();
    owners.delete(manager);
    const fields = new Map(fieldsOf(applied));
    for (const [field, value] of fields) {
      for (const [other, owned] of isDeepStrictEqual(current.get(field), value) ? [] : owners) {
        if (!owned.delete(field) || force) continue;
        const message = `Apply failed with 1 conflict: conflict with "${other}": .${JSON.parse(field).join('.')}`;
        throw new Refusal(409, 'Conflict', message);
      }
      setField(next, field, value);
    }
    for (const field of keep ? [] : before) {
      const isShared = [...owners.values()].some((owned) => owned.has(field));
      if (!fields.has(field) && !isShared) setField(next, field, undefined);
    }
    owners.set(manager, new Set([...fields.keys(), ...(keep ? before : [])]));
    if (next.kind === 'Deployment') next.spec.replicas ??= 1;
    if (live) refuseImmutableChange(live, next);
    if (dryRun) return next;
    const stored = live ? this.#update(live, next) : this.add(next);
    this.#owners.set(stored.metadata.uid, owners);
    return stored;
  }

  /** Applies a merge patch. It never conflicts, and its manager becomes the owner of the fields that it changes. */
  patch({ kind, metadata: { name, namespace } }: any, change: object, manager: string) {
    return this.apply({ kind, metadata: { name, namespace }, ...change }, manager, {
      force: true,
      keep: true,
    });
  }

  #update(live: any, next: any) {
    if (isDeepStrictEqual(live, next)) return live;
    if (live.metadata.generation && !isDeepStrictEqual(live.spec, next.spec)) next.metadata.generation++;
    next.metadata.resourceVersion = `${++this.#version}`;
    return Object.assign(live, next);
  }
}

function refuseImmutableChange(live: any, next: any) {
  const differs = (pick: (object: any) => unknown) => !isDeepStrictEqual(pick(live), pick(next));
  const invalid = (why: string) =>
    new Refusal(422, 'Invalid', `${live.kind} "${live.metadata.name}" is invalid: ${why}`);
  if (live.immutable && differs(({ data, binaryData }) => [data, binaryData]))
    throw invalid('data: field is immutable');
  if (differs(({ spec }) => spec?.volumeClaimTemplates)) {
    throw invalid(
      "spec: Forbidden: updates to statefulset spec for fields other than 'replicas' and 'template' are forbidden",
    );
  }
}
