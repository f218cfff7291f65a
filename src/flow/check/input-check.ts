// Checks a run's input against its flow's JSON Schema, and fills in the schema's defaults. `flow/run/driver.ts` does
// this when the run starts. Zod does the checking. A check runs on the event loop if `schema-cost.ts` finds it cheap,
// and otherwise in the sandbox, which is a child process with limits on time and memory.
import { LRUCache } from 'lru-cache';
import type { ZodType } from 'zod';
import type { Evaluator } from '../../expression/evaluation/evaluator.js';
import { MEMORY_PER_CHARACTER } from '../../expression/limits.js';
import { memoryFor, type EvaluationArgs, type SandboxGuard } from '../../expression/sandbox/protocol.js';
import { isMillraceError } from '../../model/errors.js';
import { systemTaskError } from '../../model/failure.js';
import { decodeJson, isSameJson, type JsonText } from '../../model/json.js';
import type { TaskError } from '../../model/record.js';
import { validate, type JsonSchema, type Schema } from '../../model/schema.js';
import { INPUT_CHECK_TIME_MS } from '../limits.js';
import { costOfSchema, isCheapToCheck, type SchemaCost } from './schema-cost.js';

/** The input with its defaults filled in, or the reason why it does not fit, or null if it fits unchanged. */
type InputCheckResult = JsonText | TaskError | null;

const MIB = 1024 * 1024;

/** The sandbox gets a schema as text. Parsing the same text to the same object lets it reuse that validator. */
const parsedSchemas = new LRUCache({
  max: 20,
  memoMethod: (source: string) => JSON.parse(source) as JsonSchema,
});
const costs = new WeakMap<JsonSchema, { source: string; cost: SchemaCost | undefined }>();
const validators = new WeakMap<JsonSchema, Promise<Schema | undefined>>();

/** Returns a run's input with the defaults of `schema` filled in, or the error that the run must fail with. */
export async function checkRunInput(
  schema: JsonSchema | undefined,
  inputJson: JsonText,
  evaluator: Evaluator,
  maxLength: number,
): Promise<JsonText | TaskError> {
  if (!schema) return inputJson;
  if (!costs.has(schema)) {
    const source = JSON.stringify(schema);
    costs.set(schema, { source, cost: costOfSchema(schema, source.length) });
  }
  const { source, cost } = costs.get(schema)!;
  const validator = cost && (await validatorOf(schema));
  const result = await evaluator.onEventLoop(() =>
    cost && isCheapToCheck(cost, inputJson) ? checkInput(validator, inputJson, maxLength) : undefined,
  );
  if (result !== undefined) return result ?? inputJson;
  const answer = await evaluator.inSandbox(() => ({
    kind: 'input',
    perform: checkInputGuarded,
    args: { source, dataJson: inputJson, maxLength },
  }));
  if ('json' in answer) return (JSON.parse(answer.json) as InputCheckResult) ?? inputJson;
  return systemTaskError(
    'INVALID_INPUT',
    `The check of the input against its schema failed: ${answer.failure}.`,
    'input',
  );
}

/**
 * Checks an input that is too costly for the event loop, and returns an `InputCheckResult` as JSON. The sandbox calls
 * it.
 */
export async function checkInputGuarded(
  { source, dataJson, maxLength }: EvaluationArgs,
  guard: SandboxGuard,
): Promise<JsonText> {
  // Zod is loaded before the guard starts, so that loading it does not count towards the limits.
  await import('zod');
  const ms = INPUT_CHECK_TIME_MS * Math.ceil((dataJson.length + source.length) / MIB);
  // The check needs memory for two more copies of the input: the parsed input, and the copy that zod makes.
  const bytes = memoryFor(dataJson) + 2 * MEMORY_PER_CHARACTER * dataJson.length;
  const check = async (): Promise<InputCheckResult> =>
    checkInput(await validatorOf(parsedSchemas.memo(source)), dataJson, maxLength);
  return JSON.stringify(await guard({ ms, bytes }, check));
}

function checkInput(validator: Schema | undefined, inputJson: JsonText, maxLength: number): InputCheckResult {
  if (!validator) return null;
  try {
    const checked =
      (JSON.stringify(validate(validator, decodeJson(inputJson), 'input')) as string | undefined) ?? '';
    if (isSameJson(checked, JSON.stringify(decodeJson(inputJson)) ?? '')) return null;
    if (checked.length <= Math.max(maxLength, inputJson.length)) return checked;
    return systemTaskError(
      'TOO_LARGE',
      `With its defaults, input is over the limit of ${maxLength} bytes.`,
      'input',
    );
  } catch (error) {
    if (!isMillraceError(error)) throw error;
    return systemTaskError('INVALID_INPUT', error.message, error.path);
  }
}

function validatorOf(schema: JsonSchema): Promise<Schema | undefined> {
  if (!validators.has(schema)) validators.set(schema, validatorFromJsonSchema(schema));
  return validators.get(schema)!;
}

/** Builds a validator from a JSON Schema. It returns undefined if zod cannot express the schema. */
export async function validatorFromJsonSchema(schema: JsonSchema): Promise<Schema | undefined> {
  const { fromJSONSchema } = await import('zod');
  try {
    return synchronous(fromJSONSchema(schema));
  } catch {
    // The schema uses a keyword such as `if`, and is not enforced. The schemas of the flow's tasks still apply.
    return undefined;
  }
}

/**
 * Wraps a zod schema as a Standard Schema that never returns a promise. Zod's own wrapper would not do: when a check
 * throws, it runs the check a second time, asynchronously.
 */
function synchronous(schema: ZodType): Schema {
  const check: Schema['~standard']['validate'] = (value) => {
    const result = schema.safeParse(value);
    return result.success ? { value: result.data } : { issues: result.error.issues };
  };
  return { '~standard': { version: 1, vendor: 'zod', validate: check } };
}
