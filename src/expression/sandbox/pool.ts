// Hands requests to sandboxes, which are child processes for expressions and checks that are too costly for the event
// loop. All queues and stream networks of this process share the pool, and a sandbox starts only on demand.
//
// Each request has an *owner*, such as the flow that it is for. An owner has one request under way at a time, and the
// owners are served in rotation, so one costly flow cannot hold up the others.
import { closedError, messageOf } from '../../model/errors.js';
import { packageFile } from '../../model/package-files.js';
import { appendToGroup } from '../../util/collections.js';
import { SandboxProcess } from './process.js';
import { answerFrom, type SandboxAnswer, type SandboxCall, type SandboxRequest } from './protocol.js';

/** An owner uses one sandbox at a time, so while one owner's requests are slow, the second serves all the others. */
const MAX_PROCESSES = 2;
/** How often a request is tried if its sandbox dies. The process may have been killed from outside. */
const TRIES = 2;

/** The sandboxes that have no request. Some may have ended since they were put here. */
const idle: SandboxProcess[] = [];
const busyOwners = new Set<string>();
/** For each owner, the functions that let its waiting requests start. The map's order is the order of service. */
const waiting = new Map<string, (() => void)[]>();
/** Whether this process can start a sandbox. It is found out at the first request. */
let isSandboxAvailable: boolean | undefined;

/**
 * Carries out a request under limits of time and memory. A request that fails or exceeds a limit gives an answer with
 * a `failure`. The promise rejects only with `CLOSED`, when `signal` aborts.
 */
export async function runInSandbox<Args>(
  { perform, ...request }: SandboxCall<Args>,
  owner: string,
  signal?: AbortSignal,
): Promise<SandboxAnswer> {
  isSandboxAvailable ??= canStart();
  if (!isSandboxAvailable) return answerFrom(() => perform(request.args, async (_, work) => work()));
  await new Promise<void>((start) => {
    appendToGroup(waiting, owner, start);
    startNext();
  });
  try {
    return await runWithRetry(request, signal);
  } finally {
    busyOwners.delete(owner);
    // The owner moves to the back of the line.
    const next = waiting.get(owner);
    if (next && waiting.delete(owner)) waiting.set(owner, next);
    startNext();
  }
}

/** Starts the first waiting request of each owner that has none under way, as far as there are sandboxes. */
function startNext(): void {
  for (const [owner, starts] of waiting) {
    if (busyOwners.size === MAX_PROCESSES) return;
    if (busyOwners.has(owner)) continue;
    busyOwners.add(owner);
    starts.shift()!();
    if (starts.length === 0) waiting.delete(owner);
  }
}

async function runWithRetry(
  request: SandboxRequest,
  signal: AbortSignal | undefined,
): Promise<SandboxAnswer> {
  for (let tries = 1; !signal?.aborted; tries++) {
    try {
      return await runOnce(request, signal);
    } catch (error) {
      if (tries === TRIES && !signal?.aborted)
        return { failure: `the process that was to evaluate it failed: ${messageOf(error)}` };
    }
  }
  throw closedError();
}

async function runOnce(request: SandboxRequest, signal: AbortSignal | undefined): Promise<SandboxAnswer> {
  while (idle.at(-1)?.isUsable === false) idle.pop();
  const sandbox = idle.pop() ?? new SandboxProcess();
  const end = (): void => sandbox.end();
  signal?.addEventListener('abort', end);
  try {
    return await sandbox.run(request);
  } finally {
    signal?.removeEventListener('abort', end);
    if (sandbox.isUsable) idle.push(sandbox);
  }
}

/**
 * Returns whether a sandbox can be started, and warns if not. A bundled program may lack the sandbox's script, and
 * Node's permissions may forbid child processes. Such a program must still run its flows, so its requests are carried
 * out in its own process, without limits.
 */
function canStart(): boolean {
  const { permission } = process as { permission?: { has(scope: string): boolean } };
  try {
    if (permission?.has('child') === false) throw new Error('Start Node with --allow-child-process.');
    packageFile('sandbox');
    return true;
  } catch (error) {
    process.emitWarning(
      'Millrace cannot start its sandbox, so costly expressions and schemas run in this process with no limit ' +
        `on their time or memory. ${messageOf(error)}`,
    );
    return false;
  }
}
