// The key-value store that users reach as `queue.kv` and `ctx.kv`. This file checks keys and values, and leaves storing
// them to a backend.
import { checkKeys, checkName, optional } from './checks.js';
import { parseDuration, type Duration } from './duration.js';
import { invalid } from './errors.js';
import type { Jsonified } from './json-types.js';
import { decodeJson, encodeJson, type JsonText } from './json.js';
import { checkSchema, validate, type Schema } from './schema.js';

/**
 * A store for small JSON values that all processes of a namespace share. In local mode it keeps only the 10,000 most
 * recently used values, unless the queue's `kv` option sets another limit.
 */
export interface KeyValueStore<Value = unknown, Stored = Jsonified<Value>> {
  /** Resolves with the key's value, or with undefined if the key has no value or its value has expired. */
  get(key: string): Promise<Stored | undefined>;
  /** Stores a value, which must not be undefined. With `ttl`, the value expires after that long. */
  set(key: string, value: Value, options?: { ttl?: Duration }): Promise<void>;
  /** Deletes the key's value. Resolves with false if there was none. */
  delete(key: string): Promise<boolean>;
  /** Returns a store whose keys are separate from those of every other scope. Scopes can be nested 8 deep. */
  scope(name: string): KeyValueStore<Value, Stored>;
  /** Returns a view of the same keys whose values have the type `T`. Nothing checks that type at run time. */
  typed<T>(): KeyValueStore<T>;
  /** Returns a view of the same keys that checks each value against a Standard Schema when it is set and read. */
  typed<Input, Output>(schema: Schema<Input, Output>): KeyValueStore<Input, Output>;
}

export const MAX_SCOPE_DEPTH = 8;

/** Identifies a value in the key-value store. */
export interface ValueAddress {
  /** The names of the nested scopes, outermost first. */
  readonly scope: readonly string[];
  readonly key: string;
}

/** The part of `Backend` that holds the values, as JSON text. */
export interface KeyValueBackend {
  getValue(address: ValueAddress): Promise<JsonText | undefined>;
  setValue(address: ValueAddress, value: JsonText, ttlMs?: number): Promise<void>;
  deleteValue(address: ValueAddress): Promise<boolean>;
}

export interface KeyValueAccess {
  /** Returns the backend for one call. It throws `CLOSED` once the queue is closed. */
  backend(): KeyValueBackend;
  readonly maxValueBytes: number;
}

/** Makes the users' view of one scope of the store. With a `schema`, that view checks its values. */
export function keyValueStore(
  access: KeyValueAccess,
  scope: readonly string[] = [],
  schema?: Schema,
): KeyValueStore {
  const addressOf = (key: string): ValueAddress => ({
    scope,
    key: checkName(key, 'key'),
  });
  return {
    async get(key) {
      const text = await access.backend().getValue(addressOf(key));
      return schema && text !== undefined ? validate(schema, decodeJson(text), 'value') : decodeJson(text);
    },
    async set(key, value, options = {}) {
      checkKeys(options, ['ttl'], 'options');
      const ttl = optional(options.ttl, (span) => parseDuration(span, 'options.ttl', 1));
      const text = encodeJson(value, 'value', access.maxValueBytes);
      if (text === '') throw invalid('value', 'is undefined. Use delete to remove a key.');
      if (schema) await validate(schema, decodeJson(text), 'value');
      await access.backend().setValue(addressOf(key), text, ttl);
    },
    async delete(key) {
      return access.backend().deleteValue(addressOf(key));
    },
    scope(name) {
      if (scope.length === MAX_SCOPE_DEPTH) throw invalid('scope', `nests at most ${MAX_SCOPE_DEPTH} deep.`);
      return keyValueStore(access, [...scope, checkName(name, 'scope')], schema);
    },
    typed: ((given?: Schema) =>
      keyValueStore(access, scope, given && checkSchema(given, 'schema'))) as KeyValueStore['typed'],
  };
}
