import { once } from 'node:events';
import { createServer, type RequestListener } from 'node:http';
import { get } from 'node:https';
import express from 'express';
import { createHttpHandler, startHttp } from 'millrace/server';
import { describe, expect, onTestFinished, test } from 'vitest';
import { makeCertificates } from '../support/certificates.js';
import { openQueue } from '../support/modes.js';
import { openApi, send } from './support.js';

const bearer = (token: string) => ({ authorization: `Bearer ${token}` });

test('every route needs a token, and a read-only token allows only GET', async () => {
  const { api, http } = await openApi({}, { token: 'full-token', readToken: 'read-token' });
  const { paths } = (await send(http.address, { path: '/api/v1/openapi.json' })).body;
  const lines = Object.entries<object>(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map(
      (method) =>
        `${method.toUpperCase()} ${path.replace(/\{\w+\}/g, 'x')}${path === '/events' ? '?id=x' : ''}`,
    ),
  );
  expect(lines.length).toBeGreaterThan(40);
  for (const line of lines) {
    const statuses = [];
    for (const headers of [{}, bearer('wrong'), bearer('read-token'), bearer('full-token')]) {
      const { status } = await api(line, undefined, headers);
      statuses.push(status === 401 || status === 403 ? status : 'let in');
    }
    expect(statuses, line).toEqual([401, 401, line.startsWith('GET') ? 'let in' : 403, 'let in']);
  }
  expect((await api('GET /access', undefined, bearer('read-token'))).body).toEqual({ access: 'read' });
});

describe('without a token', () => {
  test.each([
    [{ origin: 'https://other.example' }, 403],
    [{ origin: 'http://127.0.0.1:1' }, 403],
    [{ origin: 'null' }, 403],
    [{ 'sec-fetch-site': 'cross-site' }, 403],
    [{ 'sec-fetch-site': 'same-site' }, 403],
    [{ host: 'rebound.example', origin: 'http://rebound.example', 'sec-fetch-site': 'same-origin' }, 403],
    [{ host: 'localhost.rebound.example' }, 403],
    [{ host: 'localhost:9', origin: 'http://localhost:9' }, 201],
    [{ host: '[::1]:9' }, 201],
    [{ host: 'queue.example', origin: 'https://queue.example' }, 201],
    [{ origin: 'https://proxy.example', 'sec-fetch-site': 'same-origin' }, 201],
  ])('%j gets %i', async (headers, status) => {
    const { api, queue } = await openApi({}, { hosts: ['Queue.example'] });
    const [pushing, reading] = [
      await api('POST /tasks', { type: 'x' }, headers),
      await api('GET /tasks', undefined, headers),
    ];
    expect([pushing.status, reading.status === 403, (await queue.stats()).queued]).toEqual([
      status,
      status === 403,
      Number(status === 201),
    ]);
    expect(reading.headers).not.toHaveProperty('access-control-allow-origin');
  });

  test("a form's body, a rebound name at /metrics and an exposed address are all refused", async () => {
    const { api, http, queue } = await openApi();
    expect((await api('POST /tasks', { type: 'x' }, { 'content-type': 'text/plain' })).status).toBe(415);
    expect(
      (await send(http.address, { path: '/metrics', headers: { host: 'rebound.example' } })).status,
    ).toBe(403);
    await expect(startHttp(queue, { listen: '0.0.0.0:0' })).rejects.toThrow('anybody who can reach it');
  });
});

test('the dashboard has a strict policy, serves only its own files, and is absent with api: false', async () => {
  const { http } = await openApi();
  const page = await send(http.address, { path: '/' });
  expect(page.headers['content-security-policy']).toMatch(
    /^default-src 'none'; script-src 'self'; .*frame-ancestors 'none'$/,
  );
  for (const [, file] of page.text.matchAll(/(?:src|href)="(.*?)"/g))
    expect((await send(http.address, { path: `/${file}` })).status).toBe(200);
  for (const path of ['/..%2Fsrc%2Findex.js', '/../../package.json'])
    expect((await send(http.address, { path })).status).toBe(404);
  const worker = await openApi({}, { api: false });
  for (const path of ['/', '/api/v1/stats'])
    expect((await send(worker.http.address, { path })).status).toBe(404);
});

test('with a certificate authority, the API needs a client certificate and the health checks do not', async () => {
  const { ca, cert, key } = await makeCertificates();
  const { http } = await openApi({}, { tls: { ca, cert, key } });
  const statusOf = async (path: string, clientTls = {}) => {
    const [response] = await once(
      get(`https://${http.address}${path}`, { ca, agent: false, ...clientTls }),
      'response',
    );
    return response.resume().statusCode;
  };
  const { ca: _, ...foreign } = await makeCertificates();
  const asked = [
    statusOf('/healthz'),
    statusOf('/metrics'),
    ...[{}, foreign, { cert, key }].map((clientTls) => statusOf('/api/v1/stats', clientTls)),
  ];
  expect(await Promise.all(asked)).toEqual([200, 401, 401, 401, 200]);
});

describe('the handler', () => {
  async function listenWith(listener: RequestListener) {
    const server = createServer(listener).listen(0, '127.0.0.1');
    await once(server, 'listening');
    onTestFinished(() => void server.close());
    return `127.0.0.1:${(server.address() as any).port}`;
  }

  test.each([
    ['node:http', (queue: object) => createHttpHandler(queue, { basePath: '/admin/queue/' })],
    ['Express', (queue: object) => express().use('/admin/queue', createHttpHandler(queue))],
    [
      'Express with a body parser',
      (queue: object) => express().use(express.json()).use('/admin/queue', createHttpHandler(queue)),
    ],
  ])('is mounted under a prefix in %s', async (_server, mount) => {
    const queue = await openQueue();
    const address = await listenWith(mount(queue));
    const push = {
      method: 'POST',
      path: '/admin/queue/api/v1/tasks',
      headers: { 'content-type': 'application/json' },
    };
    await send(address, push, '{"type":"x","id":"a/100%","input":[1]}');
    expect((await send(address, { path: '/admin/queue/api/v1/tasks/a%2F100%25' })).body.input).toEqual([1]);
    expect(await send(address, { path: '/admin/queue' })).toMatchObject({
      status: 308,
      headers: { location: './queue/' },
    });
    expect((await send(address, { path: '/admin/queue/' })).text).toContain('<title>Millrace');
  });

  test('answers a Request', async () => {
    const { fetch } = createHttpHandler(await openQueue(), { token: 'secret' });
    expect(
      await (
        await fetch(new Request('https://any.example/api/v1/access', { headers: bearer('secret') }))
      ).json(),
    ).toEqual({ access: 'full' });
  });
});
