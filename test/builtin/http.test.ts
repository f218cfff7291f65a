import { once } from 'node:events';
import { gzipSync } from 'node:zlib';
import { createQueue } from 'millrace';
import { http } from 'millrace/builtin';
import { runTask } from 'millrace/testing';
import { describe, expect, onTestFinished, test } from 'vitest';
import { HostList } from '#internal/builtin/host-list.js';
import { deferred } from '#internal/util/async.js';
import { sendJson, serve } from './server.js';

const refused = { state: 'failed', attempts: 1, error: { name: 'NonRetryableError' } };
const serveOk = () => serve((_, response) => response.end('ok'));

describe('requests', () => {
  test('sends and reads JSON', async () => {
    const { host, url, seen } = await serve(({ body }, response) =>
      sendJson(response, { got: JSON.parse(body) }, 201),
    );
    const { type, output } = await runTask(http({ allow: [host] }), { url, json: { n: 1 } });
    expect(type).toBe('http');
    expect(output).toMatchObject({
      status: 201,
      body: { got: { n: 1 } },
      headers: { 'content-type': 'application/json' },
    });
    expect(seen).toMatchObject([{ method: 'POST', headers: { 'content-type': 'application/json' } }]);
  });

  test.each(['GET', 'HEAD', 'put', 'patch', 'DELETE', 'PROPFIND'])('sends %s', async (method) => {
    const { host, url, seen } = await serve((_, response) => sendJson(response, 1));
    expect((await runTask(http({ allow: [host] }), { url, method })).state).toBe('succeeded');
    expect(seen).toMatchObject([{ method: method.toUpperCase() }]);
  });

  test('reads text in its charset, or bytes, and does not retry a body that is not JSON', async () => {
    const { host, url } = await serve((_, response) =>
      response.setHeader('content-type', 'text/plain; charset=iso-8859-1').end(Buffer.from([0xe9])),
    );
    const call = http({ allow: [host], retry: 3 });
    expect((await runTask(call, { url })).output?.body).toBe('é');
    expect((await runTask(call, { url, as: 'base64' })).output?.body).toBe('6Q==');
    expect(await runTask(call, { url, as: 'json' })).toMatchObject(refused);
  });

  test('bounds the body, also one without end or one that unpacks', async () => {
    const { host, url } = await serve((request, response) => {
      if (request.url === '/fits') response.end('x'.repeat(1000));
      else if (request.url === '/endless') response.write('x'.repeat(1001));
      else response.setHeader('content-encoding', 'gzip').end(gzipSync('x'.repeat(100_000)));
    });
    const call = http({ allow: [host], maxBodyBytes: 1000, retry: 3 });
    expect((await runTask(call, { url: `${url}/fits` })).output?.body).toHaveLength(1000);
    for (const path of ['endless', 'packed'])
      expect(await runTask(call, { url: `${url}/${path}` })).toMatchObject(refused);
  });

  test('drops the connection on a cancel', async () => {
    const arrived = deferred<{ dropped: Promise<unknown> }>();
    const { host, url } = await serve((_, response) => arrived.resolve({ dropped: once(response, 'close') }));
    const queue = await createQueue({ tasks: [http({ allow: [host] })] });
    onTestFinished(() => queue.close());
    const handle = await queue.push('http', { url });
    const { dropped } = await arrived.promise;
    expect(await handle.cancel()).toBe(true);
    await dropped;
    expect((await queue.types())[0]?.inputSchema).toMatchObject({ required: ['url'] });
  });

  test('refuses an input that cannot be sent', async () => {
    const { host, url, seen } = await serveOk();
    const call = http({ allow: [host], retry: 3 });
    for (const wrong of [
      { method: 'GET', body: 'x' },
      { body: 'x', json: 1 },
      { method: 'TRACE' },
      { url: 'here' },
    ]) {
      await expect(runTask(call, { url, ...wrong })).rejects.toMatchObject({ code: 'INVALID_INPUT' });
    }
    for (const headers of [{ Host: host }, { 'x-note': 'a\r\nb' }]) {
      expect(await runTask(call, { url, headers })).toMatchObject(refused);
    }
    expect(seen).toEqual([]);
  });
});

describe('failures', () => {
  test.each([
    [400, 1],
    [404, 1],
    [408, 3],
    [429, 3],
    [500, 3],
    [304, 3],
  ])('tries a %i %i times', async (status, attempts) => {
    const { host, url } = await serve((_, response) => response.writeHead(status).end('no'));
    const record = await runTask(http({ allow: [host], retry: 3 }), { url: `${url}/a?token=secret` });
    expect(record).toMatchObject({ state: 'failed', attempts });
    expect(record.error?.message).toContain(`GET ${url}/a answered ${status}`);
  });

  test.each([
    ['120', 120_000],
    ['Tue, 01 Jan 2030 00:05:00 GMT', 300_000],
    ['Mon, 31 Dec 2029 00:00:00 GMT', 0],
    ['99999999999999', 86_400_000],
    ['soon 5', 7000],
  ])('after Retry-After: %s it waits %i ms', async (value, waitMs) => {
    const server = await serve((_, response) => {
      const headers = { 'retry-after': value, date: 'Tue, 01 Jan 2030 00:00:00 GMT' };
      response.writeHead(server.seen.length === 1 ? 429 : 200, headers).end();
    });
    const call = http({ allow: [server.host], retry: { attempts: 2, delay: '7s' } });
    const { state, history } = await runTask(call, { url: server.url });
    expect(state).toBe('succeeded');
    expect(history[1]!.startedAt - history[0]!.finishedAt!).toBe(waitMs);
  });

  test('retries a server that is away, and says why', async () => {
    const { host, url, close } = await serveOk();
    close();
    const record = await runTask(http({ allow: [host], retry: 2 }), { url });
    expect(record).toMatchObject({
      attempts: 2,
      error: { message: expect.stringContaining('ECONNREFUSED') },
    });
  });
});

describe('the allow-list', () => {
  test('refuses another port, another name, another scheme and a user in the URL', async () => {
    const [allowed, other] = [await serveOk(), await serveOk()];
    const call = http({ allow: [allowed.host], retry: 3 });
    for (const url of [
      other.url,
      `http://localhost:${allowed.port}`,
      `ftp://${allowed.host}`,
      `http://me:pw@${allowed.host}`,
    ]) {
      expect(await runTask(call, { url })).toMatchObject(refused);
    }
    expect([...allowed.seen, ...other.seen]).toEqual([]);
    expect((await runTask(http({ allow: ['127.0.0.1'] }), { url: other.url })).state).toBe('succeeded');
  });

  test('matches a wildcard to subdomains only, and a port to the scheme', async () => {
    const { port } = await serveOk();
    const hosts = new HostList([`*.API.localhost:${port}`, 'secure.localhost:443'], 'allow');
    const allows = (name: string) => hosts.allows(new URL(`http://${name}:${port}`));
    expect(['a.api.localhost', 'a.b.api.localhost.'].map(allows)).toEqual([true, true]);
    expect(
      ['api.localhost', 'xapi.localhost', 'a.api.localhost.localhost', 'secure.localhost'].filter(allows),
    ).toEqual([]);
    expect(hosts.allows(new URL('https://secure.localhost'))).toBe(true);
  });

  test('applies to redirects too', async () => {
    const other = await serveOk();
    const { host, url } = await serve((_, response) =>
      response.writeHead(302, { location: other.url }).end(),
    );
    const record = await runTask(http({ allow: [host], retry: 3 }), { url });
    expect(record).toMatchObject(refused);
    expect(record.error?.message).toContain(`${other.host} is not on the allow-list`);
    expect(other.seen).toEqual([]);
  });

  test.each(['*', 'http://localhost', 'localhost/a', 'a.*.localhost', 'localhost:99999', '*.127.0.0.1', ''])(
    'refuses the entry %j',
    (entry) => {
      expect(() => http({ allow: [entry] })).toThrow('http.allow[0] must be a host');
    },
  );

  test('refuses a misspelt option', () => {
    expect(() => http({ alow: [] } as never)).toThrow('Did you mean "allow"?');
  });
});

describe('redirects', () => {
  test('keep credentials within one origin', async () => {
    const other = await serveOk();
    const first = await serve((request, response) =>
      response.writeHead(307, { location: request.url === '/' ? '/next' : other.url }).end(),
    );
    const call = http({ allow: [first.host, other.host], headers: { 'x-api-key': 'fixed-secret' } });
    const headers = { authorization: 'Bearer abc', cookie: 'a=b', accept: 'text/plain' };
    const record = await runTask(call, { url: first.url, headers });
    expect(record.output?.url).toBe(`${other.url}/`);
    expect(JSON.stringify(record)).not.toContain('fixed-secret');
    expect(first.seen[1]?.headers).toMatchObject({ ...headers, 'x-api-key': 'fixed-secret' });
    expect(other.seen[0]?.headers.accept).toBe('text/plain');
    for (const name of ['authorization', 'cookie', 'x-api-key'])
      expect(other.seen[0]?.headers).not.toHaveProperty(name);
  });

  test.each([
    [302, 'GET', ''],
    [303, 'GET', ''],
    [307, 'POST', 'data'],
  ])('a %i turns a POST into a %s', async (status, method, body) => {
    const { host, url, seen } = await serve((request, response) =>
      response.writeHead(request.url === '/' ? status : 200, { location: '/next' }).end(),
    );
    await runTask(http({ allow: [host] }), { url, body: 'data' });
    expect(seen[1]).toMatchObject({ url: '/next', method, body });
  });

  test('end at the limit', async () => {
    const { host, url, seen } = await serve((_, response) =>
      response.writeHead(301, { location: '/' }).end(),
    );
    expect(await runTask(http({ allow: [host], maxRedirects: 2, retry: 3 }), { url })).toMatchObject(refused);
    expect(seen).toHaveLength(3);
  });
});
