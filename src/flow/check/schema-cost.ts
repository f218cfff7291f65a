// Decides, for `input-check.ts`, whether checking an input against a JSON Schema is cheap enough for the event loop.
// In a schema without `$ref`, each part is applied to each part of the input at most once, so the sizes of the two
// bound the work. Regular expressions have no such bound, and are timed in a trial.
//
// The cost must be known beforehand. Interrupting zod could leave its state half built, and the user's program may
// share that copy of zod.
import { withinTime } from '../../expression/evaluation/time-limit.js';
import { isObject } from '../../expression/problems.js';
import type { JsonSchema } from '../../model/schema.js';

const MAX_SCHEMA_VALUES = 1000;
const MAX_INPUT_LENGTH = 256 * 1024;
/** The limit on the number of values in the schema times the number of values in the input. */
const MAX_PAIRS = 50_000;
/** The limit on the number of values in the schema times the input's length, and the other way round. */
const MAX_CHARACTERS = 5_000_000;
/** The time that all the schema's patterns together may take on the input's texts. */
const MATCH_TIME_MS = 10;
/** The string formats that zod checks in time proportional to the string's length. */
const LINEAR_FORMATS = ['email', 'uuid', 'guid', 'date-time', 'date', 'time', 'ipv4'];
const URL_FORMATS = ['uri', 'uri-reference'];

/** The measures of a schema that decide what a check against it costs. */
export interface SchemaCost {
  /** The number of JSON values in the schema, at any depth. */
  readonly values: number;
  /** The schema's length as JSON, in characters. */
  readonly length: number;
  readonly patterns: readonly RegExp[];
}

/** Measures a schema. It returns undefined if checks against the schema need the sandbox whatever the input is. */
export function costOfSchema(schema: JsonSchema, length: number): SchemaCost | undefined {
  const values = valuesIn(schema, MAX_SCHEMA_VALUES);
  const objects = values?.filter(isObject);
  if (!objects?.every(isBounded)) return undefined;
  // Every key with one of these names counts, even inside an example. At worst, a cheap check goes to the sandbox.
  const sources = objects.flatMap(({ pattern, patternProperties }) => [
    ...(pattern && !isObject(pattern) ? [String(pattern)] : []),
    ...Object.keys(patternProperties ?? {}),
  ]);
  try {
    return { values: values!.length, length, patterns: sources.map((source) => new RegExp(source)) };
  } catch {
    return undefined;
  }
}

/** Returns whether the keywords of one object in a schema keep the cost of a check predictable. */
function isBounded({ $ref, type, format, pattern }: Record<string, unknown>): boolean {
  // Zod converts the schema once for each entry of `type`, so a repeated entry would double the work at each level.
  if ($ref !== undefined || (Array.isArray(type) && new Set(type.map(String)).size < type.length))
    return false;
  if (Array.isArray(type) && type.some(Array.isArray)) return false;
  if (typeof format !== 'string' || LINEAR_FORMATS.includes(format)) return true;
  // Zod cleans up a URL when it checks one, so a pattern would run on a different text from the one that was timed.
  return URL_FORMATS.includes(format) && pattern === undefined;
}

/**
 * Returns whether this input can be checked on the event loop. The schema's patterns are timed on every string in the
 * input, including its keys.
 */
export function isCheapToCheck(cost: SchemaCost, inputJson: string): boolean {
  if (inputJson.length > Math.min(MAX_INPUT_LENGTH, MAX_CHARACTERS / cost.values)) return false;
  const most = Math.min(MAX_PAIRS / cost.values, MAX_CHARACTERS / cost.length);
  const values = valuesIn(inputJson ? JSON.parse(inputJson) : undefined, most);
  if (!values || cost.patterns.length === 0) return values !== undefined;
  const texts = values.flatMap((value) =>
    typeof value === 'string' ? value : isObject(value) ? Object.keys(value) : [],
  );
  const matchAll = (): void =>
    cost.patterns.forEach((pattern) => texts.forEach((text) => pattern.test(text)));
  return withinTime(MATCH_TIME_MS, matchAll) !== undefined;
}

/** Returns `root` and every value inside it, or undefined if there are more than `most` of them. */
function valuesIn(root: unknown, most: number): unknown[] | undefined {
  const values = [root];
  for (const value of values) {
    const members: unknown[] = typeof value === 'object' && value !== null ? Object.values(value) : [];
    if (values.length + members.length > most) return undefined;
    for (const member of members) values.push(member);
  }
  return values;
}
