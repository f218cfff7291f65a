// Helpers for the tests of the checks that a flow's definition goes through.
import { problemText } from '#internal/expression/problems.js';
import type { KnownTasksAndFlows } from '#internal/flow/check/check-uses.js';
import { checkFlow } from '#internal/flow/check/check.js';

/** Returns the YAML of a flow with these lines under `nodes`. The first of them is on line 3, at column 3. */
export function withNodes(...nodes: string[]) {
  return ['name: f', 'nodes:', ...nodes.map((node) => `  ${node}`), ''].join('\n');
}

/** Checks a definition, and returns each problem as "line:column message". */
export function problemsOf(definition: string | object, known?: KnownTasksAndFlows) {
  const text = typeof definition === 'string' ? definition : JSON.stringify(definition);
  return checkFlow(text, known).problems.map(
    (problem) => `${problem.line}:${problem.column} ${problemText(problem)}`,
  );
}
