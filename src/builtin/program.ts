// Runs a child process for the built-in task `command`, and makes sure that its process group ends with the task.

import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { ignore } from '../model/errors.js';
import { BoundedBytes } from './bounded-bytes.js';

/** The program, folder and environment that `CommandPolicy` has approved. */
export interface ProgramLaunch {
  /** The program's absolute path. */
  readonly file: string;
  readonly cwd: string;
  readonly env: NodeJS.ProcessEnv;
}

interface ProgramCall extends ProgramLaunch {
  readonly args: readonly string[];
  readonly stdin: string | undefined;
  readonly maxBytes: number;
}

interface ProgramEnd {
  readonly code: number | null;
  readonly killedBy: NodeJS.Signals | null;
  readonly stdout: string;
  readonly stderr: string;
  readonly truncated: boolean;
}

/** The programs whose process groups have not been killed yet. */
const running = new Set<ChildProcess>();

/**
 * Runs a program in a process group of its own. The whole group is killed when the program exits, when `signal`
 * aborts, or when this process exits.
 */
export async function runProgram(call: ProgramCall, signal: AbortSignal): Promise<ProgramEnd> {
  signal.throwIfAborted();
  const { file, args, cwd, env, stdin, maxBytes } = call;
  const child = spawn(file, args, { cwd, env, detached: true });
  // The program did not start. It may have no streams, and its `error` event gives the reason.
  if (child.pid === undefined) throw (await once(child, 'error'))[0];

  const stdout = new BoundedBytes(maxBytes, 'start');
  const stderr = new BoundedBytes(maxBytes, 'end');
  child.stdout.on('data', (chunk: Buffer) => stdout.add(chunk));
  child.stderr.on('data', (chunk: Buffer) => stderr.add(chunk));
  // A program need not read its input, so a broken pipe is no failure.
  child.stdin.on('error', ignore).end(stdin);

  const abort = (): void => {
    killGroup(child);
    // A process that has left the group survives the kill, and could hold the pipes open for good.
    for (const stream of child.stdio) stream?.destroy();
  };
  if (running.size === 0) process.on('exit', killAllGroups);
  running.add(child);
  child.once('exit', () => killGroup(child));
  signal.addEventListener('abort', abort);
  try {
    const [code, killedBy] = (await once(child, 'close')) as [number | null, NodeJS.Signals | null];
    signal.throwIfAborted();
    const truncated = stdout.overflowed || stderr.overflowed;
    return { code, killedBy, stdout: stdout.text(), stderr: stderr.text(), truncated };
  } finally {
    signal.removeEventListener('abort', abort);
  }
}

/** Kills the child's process group. It does so only once, because the group's id may later go to another process. */
function killGroup(child: ChildProcess): void {
  if (!running.delete(child)) return;
  if (running.size === 0) process.off('exit', killAllGroups);
  try {
    process.kill(-child.pid!, 'SIGKILL');
  } catch {
    // The group is already empty, or the operating system has no process groups.
    child.kill('SIGKILL');
  }
}

function killAllGroups(): void {
  for (const child of running) killGroup(child);
}
