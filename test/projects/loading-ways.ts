// The ways in which the command loads a sample project. Each resolves with the facts that its threads have reported.
import { join } from 'node:path';
import { expect } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { folderWith, jsonOf, startProgram, stdoutOf } from '../cli/processes.js';
import { withoutCluster } from '../k8s/support.js';
import { ownRedis } from '../support/use-redis.js';
import { RELOADING } from './loading-samples.js';

/** Starts the project's own command with this runtime. */
export function commandIn(cwd: string, runtime = process.execPath) {
  return (...args: string[]) =>
    startProgram(runtime, ['node_modules/millrace/dist/cli/main.js', ...args], {
      cwd,
      env: withoutCluster(),
    });
}

export type Command = ReturnType<typeof commandIn>;

export async function throughRun(millrace: Command) {
  const { code, stdout, stderr } = await millrace('run', 'facts', '--tasks', 'tasks.ts').ended;
  // A warning of the runtime would be on stderr.
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return JSON.parse(stdout);
}

export async function whenReady({ output, child }: ReturnType<Command>) {
  await expect
    .poll(() => child.exitCode !== null || output.stderr.includes('Ready.'), { timeout: 60_000 })
    .toBe(true);
  expect(child.exitCode, output.stderr).toBe(null);
  return output.stderr;
}

export async function throughWorker(millrace: Command) {
  const { url } = await ownRedis();
  const worker = millrace('worker', 'tasks.ts', '--redis', url);
  await whenReady(worker);
  const facts = await jsonOf(millrace('push', 'facts', '--wait', '--redis', url).ended);
  worker.child.kill('SIGTERM');
  await stdoutOf(worker.ended);
  return facts;
}

/** Starts the bundle as a pod does, in a folder with no node_modules in reach. */
export async function throughBundle(millrace: Command) {
  const objects = parseAllDocuments(await stdoutOf(millrace('manifests', 'tasks.ts').ended)).map((each) =>
    each.toJS(),
  );
  const files = objects
    .filter(({ kind }) => kind === 'ConfigMap')
    .flatMap(({ data = {}, binaryData = {} }) => [
      ...Object.entries<string>(data),
      ...Object.entries<string>(binaryData).map(([key, value]) => [key, Buffer.from(value, 'base64')]),
    ]);
  const args = [join(folderWith(Object.fromEntries(files)), 'start.mjs'), 'run', 'facts', '--tasks', '.'];
  return jsonOf(startProgram(process.execPath, args, { cwd: folderWith({}) }).ended);
}

export async function expectReloading(cwd: string, runtime = process.execPath) {
  const loads = await jsonOf(startProgram(runtime, ['reload.mjs'], { cwd }).ended);
  expect(loads).toEqual(
    RELOADING.loads.map(({ result, files }) => ({
      result: expect.stringMatching(result),
      files: expect.arrayContaining(files),
    })),
  );
  expect(loads.at(-1).files.join()).not.toMatch(/node_modules|\ba\.ts/);
}
