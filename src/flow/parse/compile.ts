// Turns the data of a flow's definition into a plan, in two passes. `parse-plan.ts` reads each node by itself, and
// `link-plan.ts` connects the nodes.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { mayReferToNodes, type Expression } from '../../expression/expression.js';
import { YIELD_INTERVAL_MS } from '../../expression/limits.js';
import type { DefinitionProblem } from '../../expression/problems.js';
import { linkPlan } from './link-plan.js';
import { parsePlan } from './parse-plan.js';
import type { Plan } from './plan.js';

/** Compiles a definition, and adds its mistakes to `problems`. The plan may be run only if there are none. */
export function compile(data: unknown, problems: DefinitionProblem[] = []): Plan {
  const plan = parsePlan(data, problems);
  linkPlan(plan, problems);
  return plan;
}

/**
 * Compiles a definition that has already passed its checks. A large definition takes seconds, so this function yields
 * to the event loop while it parses the expressions.
 */
export async function compileStored(data: unknown): Promise<Plan> {
  const unparsed: Expression[] = [];
  const plan = parsePlan(data, [], unparsed);
  let yieldedAt = performance.now();
  for (const expression of unparsed.filter(mayReferToNodes)) {
    // Reading `references` parses the expression. `linkPlan` would otherwise parse all of them without a break.
    void expression.references;
    if (performance.now() - yieldedAt < YIELD_INTERVAL_MS) continue;
    await yieldToEventLoop();
    yieldedAt = performance.now();
  }
  linkPlan(plan, [], true);
  return plan;
}
