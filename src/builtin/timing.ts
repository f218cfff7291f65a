import { checkFunction } from '../model/checks.js';
import type { Middleware, TaskContext } from '../model/context.js';
import { observe, type AttemptEnd } from './attempt-end.js';

export type Timing = Pick<TaskContext, 'id' | 'type' | 'attempt'> &
  Pick<AttemptEnd, 'outcome' | 'durationMs'>;

/** Makes middleware that reports how long each attempt took and how it ended. */
export function timing(report: (timing: Timing) => unknown): Middleware {
  checkFunction(report, 'timing.report');
  return (ctx, next) =>
    observe(ctx, next, ({ outcome, durationMs }) =>
      report({ id: ctx.id, type: ctx.type, attempt: ctx.attempt, outcome, durationMs }),
    );
}
