// Tells the user which task a push has led to. With --unique, --throttle or --debounce, that may be an earlier task.
import { isMergeable, type PushSpec } from '../../src/for-cli/basics.js';

export interface PushedTask {
  readonly id: string;
  /** Whether the push was merged into an earlier task. It is set only for a push that can be merged. */
  readonly duplicate?: boolean;
}

/** `id` is the id of the task with which the queue has answered the push. */
export function pushedTask(spec: PushSpec, id = spec.id): PushedTask {
  return isMergeable(spec.settings) ? { id, duplicate: id !== spec.id } : { id };
}

export function duplicateNote(id: string, { settings }: PushSpec): string {
  const input = settings?.debounce ? 'which runs with the last input' : 'which keeps its own input';
  return `This push is a duplicate. It was merged into the task ${id}, ${input}.`;
}
