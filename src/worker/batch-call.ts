import { show } from '../model/checks.js';
import { isError } from '../model/errors.js';
import type { TaskDefinition } from '../model/task.js';
import { deferred, type Deferred } from '../util/async.js';
import { inCleanContext } from './clean-context.js';
import type { HandlerContext } from './context.js';

interface BatchMember extends Deferred<unknown> {
  readonly context: HandlerContext;
}

/**
 * Gathers the tasks of one batch into one call of the batch handler. Each task has its own attempt, with its own
 * input check and middleware, and joins the batch where an ordinary task would call its handler. A task that ends
 * before that point leaves instead. The handler is called once every task has joined or left.
 */
export class BatchCall {
  readonly #definition: TaskDefinition;
  /** The positions in the batch whose tasks have neither joined nor left. */
  readonly #awaited: Set<number>;
  #members: [position: number, member: BatchMember][] = [];

  constructor(definition: TaskDefinition, size: number) {
    this.#definition = definition;
    this.#awaited = new Set(Array.from({ length: size }, (_, position) => position));
  }

  /** Adds a task to the call. The promise settles with the handler's output or error for that task. */
  join(position: number, context: HandlerContext): Promise<unknown> {
    const member = { context, ...deferred<unknown>() };
    this.#members.push([position, member]);
    this.leave(position);
    return member.promise;
  }

  /** Stops waiting for the task at `position`. A task that has already joined stays in the call. */
  leave(position: number): void {
    this.#awaited.delete(position);
    if (this.#awaited.size > 0 || this.#members.length === 0) return;
    const members = this.#members.sort(([a], [b]) => a - b).map(([, member]) => member);
    this.#members = [];
    // The call serves all members, so it must not see the AsyncLocalStorage values of the member that came last.
    void inCleanContext(() => this.#call(members));
  }

  async #call(members: BatchMember[]): Promise<void> {
    const contexts = members.map((member) => member.context);
    const inputs = contexts.map((context) => context.input);
    try {
      const answers = await this.#definition.run(inputs, contexts);
      if (!Array.isArray(answers) || answers.length !== members.length) {
        const given = Array.isArray(answers) ? `${answers.length}` : show(answers);
        throw new Error(
          `A batch handler must return one answer for each of its ${members.length} inputs, not ${given}.`,
        );
      }
      members.forEach((member, index) => {
        const answer: unknown = answers[index];
        if (isError(answer)) member.reject(answer);
        else member.resolve(answer);
      });
    } catch (thrown) {
      for (const member of members) member.reject(thrown);
    }
  }
}
