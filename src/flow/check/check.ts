// Runs all checks of a flow's definition, from its text to a plan and a list of problems. `publish` and
// `millrace flow check` both come here, so they find the same problems. Nothing here limits time or memory; for text
// that is not trusted, use `check-report.ts`.
import { readSource } from '../../definition/source.js';
import type { DefinitionProblem } from '../../expression/problems.js';
import { compile } from '../parse/compile.js';
import type { Plan } from '../parse/plan.js';
import { checkUses, type KnownTasksAndFlows } from './check-uses.js';

export interface CheckedFlow {
  /** The definition as JSON data. It is absent if the text could not be read. */
  readonly data?: unknown;
  /** The plan, which is absent if the text could not be read. It may be run only if every problem has a `doubt`. */
  readonly plan?: Plan;
  /** The problems, in the order of their positions in the text. */
  readonly problems: DefinitionProblem[];
}

/** Checks a definition in YAML or JSON. Without `known`, the names of tasks and other flows are not checked. */
export function checkFlow(text: string, known: KnownTasksAndFlows = {}): CheckedFlow {
  const problems: DefinitionProblem[] = [];
  const source = readSource(text, problems);
  if (source.data === undefined) return { problems };
  const plan = compile(source.data, problems);
  checkUses(plan, known, problems);
  source.locate(problems);
  problems.sort((a, b) => a.line! - b.line! || a.column! - b.column!);
  return { data: source.data, plan, problems };
}
