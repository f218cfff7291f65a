import { once } from 'node:events';
import { get } from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { makeCertificates } from '../support/certificates.js';
import { expectRefusal, folderWith, millrace, serve, stdoutOf, TASKS } from './processes.js';

const ON_ANY_PORTS = ['--listen', '127.0.0.1:0', '--http', '127.0.0.1:0'];

test('a gateway with tokens and mutual TLS lets in only who has both, and repeats no token', async () => {
  const { ca, cert, key } = await makeCertificates();
  const folder = folderWith({
    ca,
    cert,
    key,
    tokens: '\ufeffsecret-new\r\nsecret-old\r\n',
    'millrace.yaml': 'tlsCa: ca\ntlsCert: cert\ntlsKey: key\ntokenFile: tokens\n',
  });
  const config = ['--config', join(folder, 'millrace.yaml')];
  const dev = await serve(['dev', TASKS, ...ON_ANY_PORTS, ...config], {
    env: { MILLRACE_READ_TOKEN: 'secret-read' },
  });
  const call = (args: string[], env = {}) => millrace([...args, '--address', dev.gateway], { env });
  const tls = ['ca', 'cert', 'key'].flatMap((name) => [`--tls-${name}`, join(folder, name)]);
  const push = ['push', 'echo', '1', '--wait'];

  const said = await Promise.all([
    stdoutOf(call([...push, ...config])),
    stdoutOf(call([...push, ...tls], { MILLRACE_TOKEN: 'secret-old' })),
    stdoutOf(call(['types', ...tls], { MILLRACE_READ_TOKEN: 'secret-read' })),
    expectRefusal(call([...push, ...tls], { MILLRACE_READ_TOKEN: 'secret-read' }), 1, 'read-only'),
    expectRefusal(call([...push, ...config], { MILLRACE_TOKEN: 'secret-wrong' }), 1, 'not accepted'),
    expectRefusal(call([...push, ...tls]), 1, 'Set MILLRACE_TOKEN'),
    expectRefusal(call([...push, ...tls.slice(0, 2)], { MILLRACE_TOKEN: 'secret-new' }), 1, dev.gateway),
    expectRefusal(call([...push, '--tls'], { MILLRACE_TOKEN: 'secret-new' }), 1, dev.gateway),
  ]);
  expect(said.slice(0, 2)).toEqual(['1\n', '1\n']);
  // Only the call that had no token is told how to give one.
  expect(said.filter((text) => text.includes('No token was sent'))).toHaveLength(1);
  const scrape = async (headers = {}) => {
    const [response] = await once(
      get(`${dev.http.replace('http', 'https')}/metrics`, { ca, cert, key, headers, agent: false }),
      'response',
    );
    return response.resume().statusCode;
  };
  expect([await scrape(), await scrape({ authorization: 'Bearer secret-read' })]).toEqual([401, 200]);
  expect(said.join() + dev.output.stderr).not.toContain('secret-');
});

test('a server that would be open by mistake does not start', async () => {
  const cwd = folderWith({ empty: '\n', 'own.yaml': 'token: secret-1\n' });
  const refused = (flags: string[], cause: string | RegExp, env = {}) =>
    expectRefusal(millrace(['dev', ...ON_ANY_PORTS, ...flags], { cwd, env }), 2, cause);
  const said = await Promise.all([
    refused(['--listen', '0.0.0.0:0'], /--listen is 0\.0\.0\.0:0.*MILLRACE_TOKEN.*--insecure/, {
      MILLRACE_INSECURE: 'false',
    }),
    refused(['--http', '0.0.0.0:0'], /--http is 0\.0\.0\.0:0.*MILLRACE_TOKEN.*--insecure/),
    refused(['--token-file', 'empty'], 'holds no token'),
    refused(['--token-file', 'secret-1'], 'Cannot read the file of --token-file'),
    refused(['--config', 'own.yaml'], 'Set MILLRACE_TOKEN'),
    refused(['--token=secret-1'], 'unknown option'),
    refused(['--tls'], 'give --tls-cert and --tls-key'),
    refused([], 'MILLRACE_TOKEN must be', { MILLRACE_TOKEN: 'secret-1 2' }),
  ]);
  expect(said.join()).not.toContain('secret-');
});
