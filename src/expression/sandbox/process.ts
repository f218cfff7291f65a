// The parent's handle on one sandbox, which is a child process for expressions and checks that are too costly for the
// event loop. `pool.ts` creates and reuses these handles. The child runs `src/sandbox-program/entry.ts`.
import { fork, type ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { ignore } from '../../model/errors.js';
import { packageFile } from '../../model/package-files.js';
import { deferred, type Deferred } from '../../util/async.js';
import type { SandboxAnswer, SandboxRequest } from './protocol.js';

/**
 * A sandbox that holds more memory than this after a request is ended. A request's memory limit counts from what the
 * process already holds, so the process could otherwise grow with each request.
 */
const MAX_IDLE_BYTES = 160 * 1024 * 1024;
/** How long a sandbox without a request is kept. */
const IDLE_MS = 60_000;
/**
 * How long the parent waits for an answer. The sandbox's own watchdog enforces the real limits, so this one matters
 * only if the whole child process is frozen.
 */
const MAX_SILENCE_MS = 120_000;

/** The message with which a sandbox answers a request. */
export interface SandboxReply {
  readonly answer: SandboxAnswer;
  /** The memory that the sandbox holds after the request, in bytes. */
  readonly rss: number;
}

/** Returns the child's environment. The parent's preloaded modules, debugger and certificates would slow its start. */
function environment(): NodeJS.ProcessEnv {
  const { NODE_OPTIONS, NODE_EXTRA_CA_CERTS, ...rest } = process.env;
  // Under Yarn's Plug'n'Play, the child needs a preloaded module to find its packages.
  return process.versions.pnp ? { ...rest, NODE_OPTIONS } : rest;
}

/**
 * A child process that carries out one request at a time. A thread would not do: V8 ends the whole process when one
 * allocation exceeds a thread's `resourceLimits`, and it cannot stop a thread inside a built-in call.
 */
export class SandboxProcess {
  /** Whether the process can take another request. It is false once the process has exited or is being ended. */
  isUsable = true;
  readonly #child: ChildProcess;
  /** The answer to the request that is under way, if there is one. */
  #pendingAnswer: Deferred<SandboxAnswer> | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor() {
    this.#child = fork(packageFile('sandbox'), {
      env: environment(),
      execArgv: ['--max-semi-space-size=4'],
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'ignore', 'ipc'],
    });
    // The child writes to stdout only when its watchdog ends it. The text says which limit the request has exceeded.
    let killReason = '';
    this.#child.stdout?.on('data', (text: Buffer) => (killReason += text.toString()));
    this.#child.on('message', ({ answer, rss }: SandboxReply) => {
      if (rss > MAX_IDLE_BYTES) this.end();
      this.#pendingAnswer?.resolve(answer);
    });
    this.#child.on('error', (error) => {
      this.end();
      this.#pendingAnswer?.reject(error);
    });
    this.#child.on('exit', () => (this.isUsable = false));
    this.#child.on('close', (code, signal) => {
      if (killReason) this.#pendingAnswer?.resolve({ failure: killReason });
      else this.#pendingAnswer?.reject(new Error(`it ended with ${signal ?? `code ${code}`}`));
    });
  }

  /** Sends a request and returns its answer. It rejects if the process ends for any reason other than a limit. */
  async run(request: SandboxRequest): Promise<SandboxAnswer> {
    this.#pendingAnswer = deferred();
    this.#endAfter('ref', MAX_SILENCE_MS);
    try {
      // A process that could not be started has no channel. Its `error` event follows, and rejects the promise.
      if (this.#child.connected) this.#child.send(request, ignore);
      return await this.#pendingAnswer.promise;
    } finally {
      this.#pendingAnswer = undefined;
      this.#endAfter('unref', IDLE_MS);
    }
  }

  end(): void {
    this.isUsable = false;
    if (this.#child.pid !== undefined) this.#child.kill('SIGKILL');
  }

  /**
   * Ends the process after `ms`, unless this method is called again first. `hold` says whether the child keeps the
   * parent alive meanwhile. An idle sandbox does not, and it exits when its parent does.
   */
  #endAfter(hold: 'ref' | 'unref', ms: number): void {
    clearTimeout(this.#timer);
    if (!this.isUsable) return;
    this.#timer = setTimeout(() => this.end(), ms).unref();
    for (const handle of [this.#child, this.#child.channel, this.#child.stdout as Socket | null])
      handle?.[hold]();
  }
}
