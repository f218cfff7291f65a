// Checks that the messages which docs/troubleshooting.md quotes are real, so that a reader's search finds them.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { expect, test } from 'vitest';
import { folderWith, millrace, ROOT, startProgram } from '../cli/processes.js';
import { linesOf } from '../support/pages.js';
import { freePort } from '../support/ports.js';

const QUOTES = linesOf('troubleshooting.md', 'text');

/** The text of each source file, in which strings that are split over lines are joined again. */
const SOURCES = ['src', 'cli']
  .flatMap((folder) => readdirSync(join(ROOT, folder), { recursive: true, withFileTypes: true }))
  .filter(({ name }) => name.endsWith('.ts'))
  .map(({ parentPath, name }) => readFileSync(join(parentPath, name), 'utf8'))
  .map((code) => code.replace(/^\s*(\/\/|\/?\*).*/gm, '').replace(/['`] \+\s+['`]/g, ''));

/** The messages of other programs are not in the source, so each has a function that brings it about. */
const FOREIGN = {
  'node: .env: not found': async () => {
    const outcome = await millrace(['run', 'any', '--env-file', '.env'], { cwd: folderWith({}) });
    expect(outcome.code).toBe(9);
    return outcome;
  },
  'Dynamic require of "fs" is not supported': () => {
    const outdir = folderWith({ 'package.json': '{ "type": "module" }', 'app.cjs': `require('fs');` });
    const entryPoints = [join(outdir, 'app.cjs')];
    buildSync({ entryPoints, outdir, bundle: true, platform: 'node', format: 'esm', splitting: true });
    return startProgram(process.execPath, ['app.js'], { cwd: outdir }).ended;
  },
  '"server" must be an instance of URL': async () => {
    const server = `http://127.0.0.1:${await freePort()}`;
    const expired = ['{}', '{"exp":1}', ''].map((part) => Buffer.from(part).toString('base64url')).join('.');
    const config = { 'id-token': expired, 'client-id': 'a', 'refresh-token': 'b', 'idp-issuer-url': server };
    const cwd = folderWith({
      kubeconfig: JSON.stringify({
        clusters: [{ name: 'own', cluster: { server } }],
        users: [{ name: 'ada', user: { 'auth-provider': { name: 'oidc', config } } }],
        contexts: [{ name: 'test', context: { cluster: 'own', user: 'ada' } }],
        'current-context': 'test',
      }),
    });
    return millrace(['status'], { cwd, env: { HOME: cwd, KUBECONFIG: join(cwd, 'kubeconfig') } });
  },
};

test.each(QUOTES.filter((quote) => !(quote in FOREIGN)))('one source file has the message: %s', (quote) => {
  const parts = quote.split('…').map((part) => part.trim());
  expect(SOURCES.some((code) => parts.every((part) => code.includes(part)))).toBe(true);
});

test.each(Object.entries(FOREIGN))('another program prints the message: %s', async (quote, bringAbout) => {
  expect(QUOTES).toContain(quote);
  expect((await bringAbout()).stderr).toContain(quote);
});
