// The sandbox is a child process for work whose time and memory cannot be bounded on the event loop. This file has
// what passes between that process and its parent. The process's own code is in `src/sandbox-program/`.
import { truncateText } from '../../model/failure.js';
import type { JsonText } from '../../model/json.js';
import { EVALUATION_BYTES, MEMORY_PER_CHARACTER } from '../limits.js';
import { reasonOf } from '../problems.js';

const MAX_FAILURE_LENGTH = 2000;

/** What the parent sends to the sandbox. The sandbox finds the function to call by `kind`. */
export interface SandboxRequest<Args = unknown> {
  readonly kind: 'expression' | 'input' | 'definition';
  readonly args: Args;
}

/**
 * Carries out one request, and returns its answer as JSON. It passes only the costly part to `guard`, so that
 * preparations such as loading code count towards no limit.
 */
export type SandboxFunction<Args> = (args: Args, guard: SandboxGuard) => Promise<JsonText>;

/** A request together with its function, which the parent calls itself if it cannot start a sandbox. */
export interface SandboxCall<Args> extends SandboxRequest<Args> {
  readonly perform: SandboxFunction<Args>;
}

/** The arguments for evaluating an expression on data, or for checking an input against a JSON Schema. */
export interface EvaluationArgs {
  /** The expression, or the schema as JSON. */
  readonly source: string;
  readonly dataJson: JsonText;
  /** The most characters that the result may have as JSON. */
  readonly maxLength: number;
}

/**
 * What a request gives. A `failure` is a clause for use in a message, such as "it needs more than 128 MiB of memory".
 */
export type SandboxAnswer = { readonly json: JsonText } | { readonly failure: string };

export interface SandboxLimits {
  readonly ms: number;
  /** The memory that the work may add to what the process holds when it begins. */
  readonly bytes: number;
}

/** Runs `work`, and ends the sandbox's process if the work exceeds one of the limits. */
export type SandboxGuard = <T>(limits: SandboxLimits, work: () => T | Promise<T>) => Promise<T>;

/** Returns the bytes of memory that a request on this data may take. */
export function memoryFor(dataJson: JsonText): number {
  return EVALUATION_BYTES + MEMORY_PER_CHARACTER * dataJson.length;
}

/** Runs `work`, and turns its JSON or its error into an answer. */
export async function answerFrom(work: () => Promise<JsonText>): Promise<SandboxAnswer> {
  try {
    return { json: await work() };
  } catch (error) {
    return { failure: truncateText(reasonOf(error), MAX_FAILURE_LENGTH) };
  }
}
