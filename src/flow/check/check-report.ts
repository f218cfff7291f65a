// Checks a flow's definition under limits of time and memory, for `flow/run/publisher.ts`. Anyone may have sent the
// definition, and a small text can be very costly to check. A short definition is therefore tried on the event loop
// for a moment, and any other goes to the sandbox, which is a child process that can be ended. The checks themselves
// are in `check.ts`.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { distance } from 'fastest-levenshtein';
import { withinTime } from '../../expression/evaluation/time-limit.js';
import { EVALUATION_BYTES } from '../../expression/limits.js';
import type { DefinitionProblem } from '../../expression/problems.js';
import { runInSandbox } from '../../expression/sandbox/pool.js';
import type { SandboxGuard } from '../../expression/sandbox/protocol.js';
import { ignore } from '../../model/errors.js';
import type { FlowGraph } from '../../model/flow-graph.js';
import { DEFINITION_CHECK_TIME_MS } from '../limits.js';
import { allNodes, type Plan } from '../parse/plan.js';
import type { KnownTasksAndFlows } from './check-uses.js';
import { checkFlow } from './check.js';
import { graphOf } from './plan-graph.js';

/** A *short check* is one on the event loop. A check that exceeds any of these three limits goes to the sandbox. */
const MAX_SHORT_TEXT = 64 * 1024;
const MAX_SHORT_REPORT = 1024 * 1024;
const SHORT_CHECK_MS = 100;
/** The longest report, as JSON, that the sandbox sends back. */
const MAX_REPORT_LENGTH = 32 * 1024 * 1024;
/** The bytes allowed for each character. The YAML parser keeps several objects for each character of a dense text. */
const MEMORY_PER_DEFINITION_CHARACTER = 512;
/** The name under which all definitions queue for the sandbox. Runs queue under their flow's name, never this one. */
const SANDBOX_OWNER = '\0definitions';

/**
 * What the checks of a definition have found, as plain data that can pass between processes. Only `problems` is
 * present if the text could not be read or was too costly to check.
 */
export interface CheckReport {
  readonly data?: unknown;
  readonly name?: string;
  readonly graph?: FlowGraph;
  /** The keys of the definition that a process of release 0.1.0 would misread. */
  readonly newerKeys?: string[];
  readonly problems: DefinitionProblem[];
}

/** The end of the chain of short checks, which run one after another. */
let lastShortCheck: Promise<unknown> = Promise.resolve();

/** Runs the checks, with no limit on what they cost. */
function reportOn(text: string, known: KnownTasksAndFlows): CheckReport {
  const { data, plan, problems } = checkFlow(text, known);
  return {
    data,
    name: plan?.name,
    graph: plan && graphOf(plan),
    newerKeys: plan && newerKeysIn(plan),
    problems,
  };
}

function newerKeysIn(plan: Plan): string[] {
  const keys = new Set<string>();
  for (const { work, rule, continueOnError } of allNodes(plan)) {
    if (work.kind === 'fail') keys.add('fail');
    if (continueOnError) keys.add('continueOnError');
    if (rule === 'always' || rule === 'any_failed' || rule === 'none_failed') keys.add(`rule: ${rule}`);
  }
  return Array.from(keys);
}

/** Checks a definition that is too costly for the event loop, and returns the report as JSON. The sandbox calls it. */
export async function checkDefinitionGuarded(
  { text, known }: { text: string; known: KnownTasksAndFlows },
  guard: SandboxGuard,
): Promise<string> {
  const bytes = 2 * EVALUATION_BYTES + MEMORY_PER_DEFINITION_CHARACTER * text.length;
  const json = await guard({ ms: DEFINITION_CHECK_TIME_MS, bytes }, () =>
    JSON.stringify(reportOn(text, known)),
  );
  if (json.length > MAX_REPORT_LENGTH) throw new Error('it has too many mistakes to list');
  return json;
}

/** Checks an untrusted definition. A definition that exceeds even the sandbox's limits is reported as a problem. */
export async function checkWithinLimits(
  text: string,
  known: KnownTasksAndFlows,
  signal: AbortSignal,
): Promise<CheckReport> {
  const json = text.length <= MAX_SHORT_TEXT ? await tryShortCheck(text, known) : undefined;
  const answer = json
    ? { json }
    : await runInSandbox(
        { kind: 'definition', perform: checkDefinitionGuarded, args: { text, known } },
        SANDBOX_OWNER,
        signal,
      );
  if ('json' in answer) return JSON.parse(answer.json) as CheckReport;
  const message = `The definition is too costly to check: ${answer.failure}.`;
  return { problems: [{ path: [], message, line: 1, column: 1 }] };
}

/**
 * Checks a definition on the event loop, and returns the report as JSON, or undefined if the check exceeds a limit.
 * Each check gets an iteration of the event loop to itself, so that many at once do not add up to one long stall.
 */
function tryShortCheck(text: string, known: KnownTasksAndFlows): Promise<string | undefined> {
  const checking = lastShortCheck.then(async () => {
    await yieldToEventLoop();
    const json = withinTime(SHORT_CHECK_MS, () => JSON.stringify(reportOn(text, known)))?.value;
    if (json === undefined) clearDistanceTable();
    return json && json.length <= MAX_SHORT_REPORT ? json : undefined;
  });
  lastShortCheck = checking.catch(ignore);
  return checking;
}

/**
 * Repairs the library behind the "Did you mean" hints after an interrupted check. Its `distance` marks the characters
 * of a word in a table that all calls share, and clears the marks before it returns. An interruption can leave marks
 * behind, so this function passes every character through `distance` once.
 */
function clearDistanceTable(): void {
  const wordLength = 32;
  for (let first = 0; first <= 0xffff; first += wordLength)
    distance(String.fromCharCode(...Array.from({ length: wordLength }, (_, offset) => first + offset)), ' ');
}
