// Reads and checks flow files, for every command that takes them. It loads YAML and JSONata, so modules that often do
// without it import it on demand.
import { resolve } from 'node:path';
import { MAX_FLOW_BYTES, MillraceError } from '../../src/for-cli/basics.js';
import {
  checkFlow,
  flow,
  problemText,
  type CheckedFlow,
  type Plan,
  type DefinitionProblem,
} from '../../src/for-cli/flows.js';
import type { FlowDefinition, Task } from '../../src/index.js';
import { readTextFile } from '../input/read-text.js';
import { note } from '../output/streams.js';
import { counted } from '../output/text.js';
import type { TasksAndFlows } from './known.js';

export interface FlowFile extends CheckedFlow {
  readonly path: string;
  readonly text: string;
}

/** A flow file that has passed `refuseProblems`. */
export type ValidFlowFile = FlowFile & { readonly plan: Plan };

export function readDefinitionFile(path: string): Promise<string> {
  // A file in UTF-16 takes twice the bytes of the same ASCII text, and two more for its byte order mark.
  return readTextFile(path, 2 * MAX_FLOW_BYTES + 2);
}

/**
 * Reads and checks flow files, which may name each other's flows. A name of a task or flow that is neither in `known`
 * nor among the files gives a problem that is not certain (see `isCertain`).
 */
export async function checkFiles(paths: readonly string[], known?: TasksAndFlows): Promise<FlowFile[]> {
  const files: FlowFile[] = [];
  for (const path of new Map(paths.map((each) => [resolve(each), each])).values()) {
    const text = await readDefinitionFile(path);
    files.push({ path, text, ...checkFlow(text) });
  }
  const types = new Map(known?.types.map((info) => [info.type, info]));
  const flows = new Map(known?.flows.map(({ name, input }) => [name, { inputSchema: input }]));
  for (const { plan } of files) if (plan) flows.set(plan.name, { inputSchema: plan.inputSchema });

  return files.map((file) => {
    const { plan, problems } = checkFlow(file.text, { types, flows });
    const first = files.find((other) => other.plan?.name === plan?.name)!;
    if (plan?.name && first !== file) {
      const message = `The flow ${JSON.stringify(plan.name)} is defined in ${first.path} too. Rename one of them.`;
      problems.unshift({ path: [], message, line: 1, column: 1 });
    }
    return { ...file, problems };
  });
}

export function problemLine(file: string, problem: DefinitionProblem): string {
  return `${file}:${problem.line}:${problem.column}: ${problemText(problem)}`;
}

/**
 * Prints on stderr each problem for which `isFatal` holds, and throws if there is any. Otherwise it returns the
 * files.
 */
export function refuseProblems(
  files: readonly Pick<FlowFile, 'path' | 'problems'>[],
  isFatal: (problem: DefinitionProblem) => boolean,
  advice = '',
): ValidFlowFile[] {
  const lines = files.flatMap(({ path, problems }) =>
    problems.filter(isFatal).map((problem) => problemLine(path, problem)),
  );
  if (lines.length === 0) return files as ValidFlowFile[];
  lines.forEach(note);
  throw new MillraceError(
    'INVALID_FLOW',
    `Nothing was done, because of ${counted(lines.length, 'problem')}.${advice}`,
  );
}

/**
 * Whether a problem is a mistake whichever tasks and flows exist. An unknown name is not certain to be one, because a
 * worker elsewhere in the fleet may have that task.
 */
export function isCertain({ doubt }: DefinitionProblem): boolean {
  return doubt === undefined;
}

export function flowOf({ data }: ValidFlowFile): Task {
  return flow(data as FlowDefinition);
}
