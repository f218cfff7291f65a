import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const TASKS = join(ROOT, 'test/cli/fixtures/tasks.ts');
const MILLRACE = join(ROOT, 'dist/cli/main.js');

export interface RunOptions {
  cwd?: string;
  env?: Record<string, string>;
  stdin?: string | Buffer;
}

export interface Outcome {
  code: number | null;
  stdout: string;
  stderr: string;
}

/** Starts a program without the developer's own MILLRACE_* settings, and kills it when the test ends. */
export function startProgram(program: string, args: string[], { cwd, env, stdin }: RunOptions = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !/^(MILLRACE_|INIT_CWD)/.test(name));
  const child = spawn(program, args, {
    cwd: cwd ?? join(ROOT, 'test/cli'),
    // Without a setting, `dev` would serve its dashboard on a fixed port.
    env: { ...Object.fromEntries(inherited), ...(args.includes('dev') && { MILLRACE_HTTP: '0' }), ...env },
  });
  const output = { stdout: '', stderr: '' };
  child.stdout.setEncoding('utf8').on('data', (text) => (output.stdout += text));
  child.stderr.setEncoding('utf8').on('data', (text) => (output.stderr += text));
  child.stdin.on('error', () => {}).end(stdin);
  const ended: Promise<Outcome> = once(child, 'close').then(([code]) => ({ code, ...output }));
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await ended;
  });
  return { child, output, ended };
}

export function start(args: string[], options?: RunOptions) {
  const started = startProgram(process.execPath, [MILLRACE, ...args], options);
  /** Waits for the first log entry whose message matches. */
  const logged = async (message: RegExp) => {
    const lines = () => started.output.stderr.split('\n').slice(0, -1);
    await expect.poll(() => lines().join('\n')).toMatch(message);
    return JSON.parse(lines().find((line) => message.test(line))!);
  };
  return { ...started, logged };
}

export function millrace(args: string[], options?: RunOptions) {
  return start(args, options).ended;
}

/** Starts `dev`, `worker` or `gateway`, waits until it is ready, and returns it with the addresses that it logged. */
export async function serve(args: string[], options?: RunOptions) {
  const server = start(args, options);
  const { gateway, http } = await server.logged(/Ready\./);
  return { ...server, gateway: gateway as string, http: `http://${http}` };
}

/** Makes a folder with these files outside the checkout, and removes it when the test ends. */
export function folderWith(files: Record<string, string | Buffer>) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'millrace-test-')));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

/** Expects the exit code, no data, and a single line that holds `cause`. */
export async function expectRefusal(run: Promise<Outcome>, code: number, cause: string | RegExp) {
  const outcome = await run;
  expect(outcome.stderr).toMatch(cause);
  expect(outcome).toEqual({ code, stdout: '', stderr: expect.stringMatching(/^millrace: .+\n$/) });
  return outcome.stderr;
}

export async function stdoutOf(run: Promise<Outcome>) {
  const { code, stdout, stderr } = await run;
  expect(code, stderr).toBe(0);
  return stdout;
}

export async function jsonOf(run: Promise<Outcome>) {
  return JSON.parse(await stdoutOf(run));
}
