// The limits that claims obey have two sources: what workers have declared, and what `setLimits` has set. One entry
// keeps both for all types and named limits, and `fleet-limits.ts` derives each type's own entries from it. The
// overrides of single groups are not here, because there can be very many of them (see `limit-controls.ts`).
import {
  isLimiting,
  overridden,
  type FleetRules,
  type Limit,
  type LimitRecord,
  type TaskLimits,
  type LimitSettings,
} from '../model/task-limits.js';
import { fleetRulesOf } from '../model/task.js';
import { TABLES } from '../store/tables.js';
import type { FleetLimits, SharedLimit } from '../store/type-limits.js';
import { compareText } from '../util/collections.js';

/**
 * Every change to the fleet writes this entry, even if its value stays the same. Of two concurrent changes, one
 * therefore conflicts, and sees the other when it is tried again.
 */
export const LIMIT_SOURCES = { table: TABLES.limits, key: 'lock' };

/** The last declaration of a type. Of two that define the same named limit, the one with the higher rank is newer. */
interface Declaration extends FleetRules {
  readonly rank: number;
}

/** The value of the entry, unless all four lists are empty. */
interface StoredSources {
  readonly declarations?: [type: string, Declaration][];
  readonly namedLimits?: [name: string, Limit][];
  readonly typeOverrides?: [type: string, LimitSettings][];
  readonly namedOverrides?: [name: string, TaskLimits][];
}

export class LimitSources {
  /** The types whose declaration or override this object has been given. */
  readonly changedTypes = new Set<string>();
  readonly #declarations: Map<string, Declaration>;
  readonly #namedLimits: Map<string, Limit>;
  readonly #typeOverrides: Map<string, LimitSettings>;
  readonly #namedOverrides: Map<string, TaskLimits>;

  constructor(value: string | undefined) {
    const stored = JSON.parse(value || '{}') as StoredSources;
    this.#declarations = new Map(stored.declarations);
    this.#namedLimits = new Map(stored.namedLimits);
    this.#typeOverrides = new Map(stored.typeOverrides);
    this.#namedOverrides = new Map(stored.namedOverrides);
  }

  encode(): string {
    const stored: Required<StoredSources> = {
      declarations: [...this.#declarations],
      namedLimits: [...this.#namedLimits],
      typeOverrides: [...this.#typeOverrides],
      namedOverrides: [...this.#namedOverrides],
    };
    return Object.values(stored).some((list) => list.length > 0) ? JSON.stringify(stored) : '';
  }

  /** Returns the types that have a declaration or an override. */
  types(): string[] {
    return Array.from(new Set([...this.#declarations.keys(), ...this.#typeOverrides.keys()])).sort(
      compareText,
    );
  }

  declare(type: string, declaration: Declaration | undefined): void {
    const rules = declaration && fleetRulesOf(declaration);
    const hasRules = Object.values(rules ?? {}).some((rule) => rule !== undefined);
    setOrDelete(this.#declarations, type, hasRules ? { ...rules, rank: declaration!.rank } : undefined);
  }

  override(target: { type: string } | { limit: string }, settings: LimitSettings | undefined): void {
    if ('limit' in target) return setOrDelete(this.#namedOverrides, target.limit, settings);
    setOrDelete(this.#typeOverrides, target.type, settings);
    this.changedTypes.add(target.type);
  }

  /**
   * Takes each named limit's values from the newest declaration that has it, and from a live worker's if there is one.
   */
  chooseNamedLimits(liveTypes: ReadonlySet<string>): void {
    const oldestFirst = Array.from(this.#declarations).sort(
      ([typeA, a], [typeB, b]) =>
        Number(liveTypes.has(typeA)) - Number(liveTypes.has(typeB)) || a.rank - b.rank,
    );
    this.#namedLimits.clear();
    for (const [, { limits = [] }] of oldestFirst)
      for (const limit of limits) this.#namedLimits.set(limit.name, limit);
  }

  onFailureOf(type: string): string | undefined {
    return this.#declarations.get(type)?.onFailure;
  }

  /** Returns the limits that claims of the type must obey, or undefined if there are none. */
  limitsOf(type: string): FleetLimits | undefined {
    const declaration = this.#declarations.get(type);
    const override = this.#typeOverrides.get(type);
    const own = overridden(declaration, override);
    const ofGroups = overridden(declaration?.groups, override?.groups);
    const groups = isLimiting(ofGroups) ? ofGroups : undefined;
    const named = declaration?.limits?.map(({ name }) => this.#sharedLimit(name)).filter(isLimiting);
    const shared = named?.length ? named : undefined;
    return isLimiting(own) || groups || shared ? { ...own, groups, shared } : undefined;
  }

  /** Describes the types that have limits, and then the named limits. */
  records(): LimitRecord[] {
    const ofTypes = this.types().flatMap((type): LimitRecord[] => {
      const declared = settingsOf(this.#declarations.get(type));
      const override = this.#typeOverrides.get(type);
      const hasLimits = isLimiting(declared) || (declared.groups ?? override) !== undefined;
      return hasLimits ? [{ type, declared, override, effective: settingsOf(this.limitsOf(type)) }] : [];
    });
    const names = new Set([...this.#namedLimits.keys(), ...this.#namedOverrides.keys()]);
    const named = Array.from(names)
      .sort(compareText)
      .map((limit): LimitRecord => {
        const shared = this.#sharedLimit(limit);
        const declared = settingsOf(this.#namedLimits.get(limit));
        const override = this.#namedOverrides.get(limit);
        return { limit, declared, override, effective: settingsOf(shared), types: [...shared.types] };
      });
    return [...ofTypes, ...named];
  }

  #sharedLimit(name: string): SharedLimit {
    const types = Array.from(this.#declarations)
      .flatMap(([type, { limits }]) => (limits?.some((limit) => limit.name === name) ? type : []))
      .sort(compareText);
    return { name, ...overridden(this.#namedLimits.get(name), this.#namedOverrides.get(name)), types };
  }
}

function settingsOf({ concurrency, rateLimit, groups }: LimitSettings = {}): LimitSettings {
  return { concurrency, rateLimit, groups };
}

function setOrDelete<Value>(map: Map<string, Value>, key: string, value: Value | undefined): void {
  if (value === undefined) map.delete(key);
  else map.set(key, value);
}
