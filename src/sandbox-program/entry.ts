// The program of a sandbox, which is a child process for expressions and checks that are too costly for the event
// loop. Its main thread answers the parent's requests, and a second thread runs this same file as the watchdog.
//
// `expression/sandbox/process.ts` starts this file by its path, so the file must keep its name. It has a folder of
// its own because it calls functions of both `expression/` and `flow/`, and `expression/` may not import `flow/`.
import { isMainThread, workerData } from 'node:worker_threads';
import type { SandboxReply } from '../expression/sandbox/process.js';
import { answerFrom, type SandboxFunction, type SandboxRequest } from '../expression/sandbox/protocol.js';
import { ignore } from '../model/errors.js';
import { startWatchdog, watch, type WatchdogMemory } from './watchdog.js';

/** The function for each kind of request. Each is loaded on demand, so an expression does not wait for zod and YAML. */
const FUNCTIONS: Record<SandboxRequest['kind'], () => Promise<SandboxFunction<never>>> = {
  expression: async () => (await import('../expression/evaluation/guarded-expression.js')).evaluateGuarded,
  input: async () => (await import('../flow/check/input-check.js')).checkInputGuarded,
  definition: async () => (await import('../flow/check/check-report.js')).checkDefinitionGuarded,
};

function serve(): void {
  // A signal to the whole process group must not fail a request that the parent still needs while it shuts down.
  process.on('SIGINT', ignore).on('SIGTERM', ignore);
  // The channel closes when the parent has gone, and then nobody wants an answer.
  process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
  const starting = startWatchdog(new URL(import.meta.url));
  const answer = async ({ kind, args }: SandboxRequest<never>): Promise<void> => {
    const [perform, guard] = await Promise.all([FUNCTIONS[kind](), starting]);
    const message: SandboxReply = {
      answer: await answerFrom(() => perform(args, guard)),
      rss: process.memoryUsage.rss(),
    };
    process.send!(message, ignore);
  };
  process.on('message', (request: SandboxRequest<never>) => void answer(request));
}

if (!isMainThread) watch(workerData as WatchdogMemory);
else if (process.connected) serve();
