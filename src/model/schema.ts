// Checks values against users' schemas through the Standard Schema interface (https://standardschema.dev), so that
// Millrace works with any validation library that implements it.
import type { StandardJSONSchemaV1, StandardSchemaV1 } from '@standard-schema/spec';
import { show } from './checks.js';
import { invalid, messageOf, MillraceError } from './errors.js';
import { joinPath } from './json.js';

/** A Standard Schema, such as one from zod, valibot or arktype. It accepts `Input` and returns `Output`. */
export type Schema<Input = unknown, Output = Input> = StandardSchemaV1<Input, Output>;
/** A JSON Schema as plain data. */
export type JsonSchema = Record<string, unknown>;

const MAX_ISSUES_SHOWN = 5;

export function isSchema(value: unknown): value is Schema {
  return typeof (value as Partial<Schema> | null)?.['~standard']?.validate === 'function';
}

export function checkSchema(value: unknown, path: string): Schema {
  if (isSchema(value)) return value;
  throw invalid(path, `must be a Standard Schema (zod, valibot, arktype…), not ${show(value)}.`);
}

/**
 * Returns what the schema makes of `value`, or throws `INVALID_INPUT` with a path that starts with `root`. It returns a
 * promise only if the schema is asynchronous.
 */
export function validate(schema: Schema, value: unknown, root: string): unknown {
  const rethrow = (error: unknown): never => {
    throw invalid(root, `made its schema throw: ${messageOf(error)}`);
  };
  let result: ReturnType<Schema['~standard']['validate']>;
  try {
    result = schema['~standard'].validate(value);
  } catch (error) {
    return rethrow(error);
  }
  return result instanceof Promise
    ? result.then((awaited) => outputOrThrow(awaited, root), rethrow)
    : outputOrThrow(result, root);
}

function outputOrThrow(result: StandardSchemaV1.Result<unknown>, root: string): unknown {
  if (!result.issues) return result.value;
  const pathOf = (issue: StandardSchemaV1.Issue | undefined): string =>
    joinPath(
      root,
      Array.from(issue?.path ?? [], (segment) => (typeof segment === 'object' ? segment.key : segment)),
    );
  const lines = result.issues.slice(0, MAX_ISSUES_SHOWN).map((issue) => `${pathOf(issue)}: ${issue.message}`);
  if (result.issues.length > lines.length) lines.push(`and ${result.issues.length - lines.length} more`);
  throw new MillraceError('INVALID_INPUT', lines.join('; '), { path: pathOf(result.issues[0]) });
}

/** Converts what a schema accepts (`input`) or returns (`output`) to JSON Schema. Returns undefined if it cannot. */
export function toJsonSchema(schema: Schema | undefined, side: 'input' | 'output'): JsonSchema | undefined {
  const standard = schema?.['~standard'] as Partial<StandardJSONSchemaV1.Props> | undefined;
  try {
    const converted = standard?.jsonSchema?.[side]({ target: 'draft-2020-12' });
    return converted && (JSON.parse(JSON.stringify(converted)) as JsonSchema);
  } catch {
    // Validators throw for what JSON Schema cannot express, such as a transform.
    return undefined;
  }
}
