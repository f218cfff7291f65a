import { join } from 'node:path';
import { expect } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { folderWith, millrace, stdoutOf, type Outcome, type RunOptions } from '../cli/processes.js';
import { ApiServer } from './stand-in/api-server.js';
import { ScriptedKubelet } from './stand-in/scripted-kubelet.js';

/** With these flags nothing is bundled, which keeps a test short. */
export const IMAGES = ['tasks.ts', '--image', 'shop:1', '--gateway-image', 'millrace:1'];

export const taskReturning = (value: unknown) =>
  `import { task } from 'millrace';\nexport const answer = task({ name: 'answer', run: () => (${JSON.stringify(value)}) });\n`;

export function withoutCluster() {
  const home = folderWith({});
  return { HOME: home, KUBECONFIG: join(home, 'none') };
}

export function documentsIn(yaml: string): any[] {
  // The YAML is parsed as version 1.1, as Kubernetes does.
  return parseAllDocuments(yaml, { version: '1.1' }).map((document) => document.toJS());
}

export async function manifests(args: string[], options: RunOptions = {}) {
  const env = { ...withoutCluster(), ...options.env };
  return documentsIn(await stdoutOf(millrace(['manifests', ...args], { ...options, env })));
}

export function named(objects: any[], kind: string, name: string) {
  return objects.find((object) => object.kind === kind && object.metadata.name === name);
}

export async function stderrOf(run: Promise<Outcome>, code = 0) {
  const outcome = await run;
  expect(outcome.code, outcome.stderr).toBe(code);
  return outcome.stderr;
}

/** Starts a stand-in cluster whose pods run nothing, and points the command at it. */
export async function scriptedCluster(cwd?: string) {
  const kubelet = new ScriptedKubelet();
  const api = await new ApiServer(() => kubelet).start();
  const run = (args: string[], options: RunOptions = {}) =>
    millrace(args, { cwd, ...options, env: { ...api.env, ...options.env } });
  const deploy = (...flags: string[]) => run(['deploy', ...IMAGES, ...flags]);
  const writes = () => api.requests.filter((request) => !/^(get|list) /.test(request));
  return { api, objects: api.objects, kubelet, run, deploy, writes };
}
