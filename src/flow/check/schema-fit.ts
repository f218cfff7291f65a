// Compares JSON Schemas for `check-uses.ts`, to find data in a flow that cannot fit the task that gets it. A mismatch
// stops a flow from being published, so these functions report only what is certain. They assume that anything which
// they do not understand, such as `$ref`, may fit.
import { isDeepStrictEqual } from 'node:util';
import { isObject } from '../../expression/problems.js';
import { joinPath } from '../../model/json.js';
import type { JsonSchema } from '../../model/schema.js';

/** The schema that every value fits. It stands for a value of which nothing is known. */
export const ANY: JsonSchema = {};

function asSchema(value: unknown): JsonSchema {
  return isObject(value) ? value : ANY;
}

/** Returns the members of a union, with nested unions flattened. Any other schema is its own only member. */
function alternatives(schema: JsonSchema): JsonSchema[] {
  const options = schema.anyOf ?? schema.oneOf;
  return Array.isArray(options) && options.length > 0
    ? options.flatMap((option) => alternatives(asSchema(option)))
    : [schema];
}

/** Returns the only values that a schema allows, if it lists them with `const` or `enum`. */
function valuesOf(schema: JsonSchema): unknown[] | undefined {
  return 'const' in schema ? [schema.const] : Array.isArray(schema.enum) ? schema.enum : undefined;
}

/** Returns the JSON types that a schema allows, or undefined if they are unknown. An integer counts as a number. */
function typesOf(schema: JsonSchema): string[] | undefined {
  const typeOf = (value: unknown): string =>
    value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value;
  const types = schema.type === undefined ? valuesOf(schema)?.map(typeOf) : [schema.type].flat().map(String);
  return types?.map((type) => (type === 'integer' ? 'number' : type));
}

/** Returns the schema of one key or index of a value, or undefined if the value cannot have that key. */
export function schemaAt(schema: JsonSchema, key: string | number): JsonSchema | undefined {
  const found = alternatives(schema).flatMap((option) => {
    const types = typesOf(option);
    if (types?.length !== 1) return [ANY];
    if (key === 'length' && (types[0] === 'array' || types[0] === 'string')) return [{ type: 'number' }];
    if (types[0] === 'array')
      return typeof key === 'number' ? [option.prefixItems ? ANY : asSchema(option.items)] : [];
    if (types[0] !== 'object') return types[0] === 'string' && typeof key === 'number' ? [ANY] : [];
    const properties = asSchema(option.properties);
    if (Object.hasOwn(properties, key)) return [asSchema(properties[key])];
    return option.additionalProperties === false && !option.patternProperties ? [] : [ANY];
  });
  return found.length > 1 ? { anyOf: found } : found[0];
}

/**
 * Returns the reason why no value of the schema `given` can fit the schema `wanted`, or undefined if some value might
 * fit. `at` names the value in the reason.
 */
export function findMismatch(given: JsonSchema, wanted: JsonSchema, at: string): string | undefined {
  let first: string | undefined;
  for (const offered of alternatives(given)) {
    for (const option of alternatives(wanted)) {
      const reason = findPlainMismatch(offered, option, at);
      if (reason === undefined) return undefined;
      first ??= reason;
    }
  }
  return first;
}

/** Compares two schemas of which neither is a union. */
function findPlainMismatch(given: JsonSchema, wanted: JsonSchema, at: string): string | undefined {
  const offered = typesOf(given);
  const accepted = typesOf(wanted);
  if (offered && accepted && !offered.some((type) => accepted.includes(type))) {
    return `${at} is ${offered.join(' or ')} where ${accepted.join(' or ')} is wanted`;
  }
  const values = valuesOf(given);
  const allowed = valuesOf(wanted);
  if (
    values &&
    allowed &&
    !values.some((value) => allowed.some((other) => isDeepStrictEqual(value, other)))
  ) {
    return `${at} is ${JSON.stringify(values[0])} where one of ${JSON.stringify(allowed)} is wanted`;
  }
  if (offered?.length !== 1) return undefined;
  if (offered[0] === 'array' && !given.prefixItems && !wanted.prefixItems)
    return findMismatch(asSchema(given.items), asSchema(wanted.items), `${at}[…]`);
  return offered[0] === 'object' ? findObjectMismatch(given, wanted, at) : undefined;
}

/** Compares the keys that either schema requires. A key that is optional in both may be absent, so it can fit. */
function findObjectMismatch(given: JsonSchema, wanted: JsonSchema, at: string): string | undefined {
  const required = (schema: JsonSchema): string[] =>
    Array.isArray(schema.required) ? schema.required.map(String) : [];
  for (const key of new Set([...required(wanted), ...required(given)])) {
    const path = joinPath(at, [key]);
    const offered = schemaAt(given, key);
    const accepted = schemaAt({ ...wanted, type: 'object' }, key);
    if (!offered) return `${path} is missing`;
    const reason = accepted ? findMismatch(offered, accepted, path) : `${path} is not allowed`;
    if (reason) return reason;
  }
  return undefined;
}
