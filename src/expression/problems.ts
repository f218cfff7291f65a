// The two ways in which a definition of a flow or a stream network can be wrong. A *problem* is a mistake that the
// checks find in the definition itself. A `NodeError` is thrown later, when the definition is applied to data.
import { messageOf } from '../model/errors.js';
import { joinPath } from '../model/json.js';

/** The keys and indexes that lead to a value in a definition, such as `['nodes', 'a', 'needs', 0]`. */
export type DataPath = readonly (string | number)[];

/** One mistake in a definition. */
export interface DefinitionProblem {
  /**
   * Set if release 0.1.0 did not look for this problem. It does not stop a definition that is already published from
   * being published again, as a worker does whenever it starts.
   */
  readonly onlyWarnsIfPublished?: true;
  readonly path: DataPath;
  /** The rest of a sentence that starts with the path, such as "is missing.", or with no path a whole sentence. */
  readonly message: string;
  /** Whether the mistake is the key at `path`, and not that key's value. It decides the line and column. */
  readonly atKey?: boolean;
  /**
   * Set if the definition may be right after all, because it names something that could exist elsewhere or later.
   * - `unknown`: no worker has announced the task.
   * - `misspelt`: no worker has announced the task, and its name is very close to that of a known task.
   * - `unpublished`: the sub-flow is not among the known flows.
   */
  readonly doubt?: 'unknown' | 'misspelt' | 'unpublished';
  /** The position in the definition's text, counted from 1. It is set only if the definition came as text. */
  line?: number;
  column?: number;
}

/**
 * Returns whether a problem keeps a flow from being published. An unknown task does not, since its worker may start
 * later, and a task that looks misspelt does unless `force` is given. A missing sub-flow always does, because a run
 * fixes the versions of its sub-flows when it is pushed.
 */
export function stopsPublishing({ doubt }: DefinitionProblem, force = false): boolean {
  return doubt === 'misspelt' ? !force : doubt !== 'unknown';
}

/** Formats a path as in `nodes.a.needs[0]`. */
export function pathText(path: DataPath): string {
  return joinPath('', path).replace(/^\./, '');
}

/** Formats a problem as a whole sentence, without its line and column. */
export function problemText({ path, message }: DefinitionProblem): string {
  return path.length > 0 ? `${pathText(path)} ${message}` : message;
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * An error that a node's definition or data has caused, such as a path that leads nowhere. It fails that node. Users
 * see it under the name `FlowError`.
 */
export class NodeError extends Error {
  override readonly name = 'FlowError';
}

/** Returns the message of whatever an expression has thrown. JSONata throws plain objects, which are not `Error`s. */
export function reasonOf(error: unknown): string {
  return (error as { message?: string }).message ?? messageOf(error);
}
