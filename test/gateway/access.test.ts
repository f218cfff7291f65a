import { inspect } from 'node:util';
import { status } from '@grpc/grpc-js';
import { createClient } from 'millrace/client';
import { startGateway } from 'millrace/server';
import { describe, expect, test, vi } from 'vitest';
import { refuseExposedAddress } from '#internal/server/exposure.js';
import { requiredAccessOfMethod } from '#internal/server/grpc/guard.js';
import { makeCertificates } from '../support/certificates.js';
import { headers, openClient, openGateway, openQueue, protoClient, rejection } from './support.js';

const TOKENS = { token: ['full-secret', 'next-secret'], readToken: 'read-secret' };

async function openGuarded(options: object = TOKENS, queueOptions: object = {}) {
  const queue = await openQueue(queueOptions);
  return { queue, address: (await openGateway(queue, 0, options)).address };
}

describe('tokens', () => {
  test('each full token allows everything', async () => {
    const { address } = await openGuarded();
    for (const token of TOKENS.token) expect(await openClient(address, { token }).run('echo', 1)).toBe(1);
  });

  test.each([undefined, 'wrong-secret', 'full-secre'])(
    '%s is refused, and no token is shown',
    async (token) => {
      const log = vi.fn();
      const logger = { debug: log, info: log, warn: log, error: log };
      const { queue, address } = await openGuarded(TOKENS, { logger });
      const client = openClient(address, { token });
      const calls = [client.run('echo', 1), client.push('echo', 1), client.stats(), client.result('a')];
      const errors = await Promise.all([...calls, client.watch().next()].map(rejection));
      expect(errors.map(({ code }) => code)).toEqual(Array(5).fill('UNAUTHENTICATED'));
      expect(inspect([errors, log.mock.calls, client], { depth: 9 })).not.toContain('-secre');
      expect((await queue.list()).items).toEqual([]);
    },
  );

  test('a read-only token is denied exactly the calls that change something', async () => {
    const { address } = await openGuarded();
    const { stub } = protoClient(address);
    const denied: string[] = [];
    for (const [name, { responseStream }] of Object.entries<any>(stub.constructor.service)) {
      const call = stub[name]({}, headers({ authorization: 'bearer read-secret' }), {}, () => {});
      if (responseStream) call.on('error', () => {}).on('data', () => call.cancel());
      const { code } = await new Promise<any>((resolve) => call.on('status', resolve));
      expect(code).not.toBe(status.UNAUTHENTICATED);
      if (code === status.PERMISSION_DENIED) denied.push(name);
    }
    const changing = Object.keys(stub.constructor.service).filter(
      (name) => !/^(Get|List|Wait|Watch|Stats)/.test(name),
    );
    expect(denied).toEqual(changing);
    const error = await rejection(openClient(address, { token: 'read-secret' }).push('echo', 1));
    expect(error).toMatchObject({ code: 'PERMISSION_DENIED', message: expect.stringContaining('read-only') });
  });

  test('a method that nobody classified needs the full token', () => {
    expect([
      requiredAccessOfMethod('/millrace.v1.QueueService/New'),
      requiredAccessOfMethod('/other.Service/Get'),
    ]).toEqual(['full', 'full']);
  });

  test('health needs no token, and reflection does', async () => {
    const { address } = await openGuarded();
    const health = 'node_modules/grpc-health-check/proto/health/v1/health.proto';
    expect(await protoClient(address, health, 'grpc.health.v1.Health').call('Check', {})).toEqual({
      status: 'SERVING',
    });
    const { stub } = protoClient(
      address,
      'node_modules/@grpc/reflection/build/proto/grpc/reflection/v1/reflection.proto',
      'grpc.reflection.v1.ServerReflection',
    );
    const ask = (sent: Record<string, string>) =>
      stub.ServerReflectionInfo(headers(sent)).end({ list_services: '' }).toArray();
    expect((await rejection(ask({}))).code).toBe(status.UNAUTHENTICATED);
    expect(await ask({ authorization: 'Bearer read-secret' })).toHaveLength(1);
  });

  test.each(['', 'a secret', 'secret\n', 7])('%j is no token, and is not quoted', async (token: any) => {
    const error = await rejection(startGateway(await openQueue(), { listen: 0, token }));
    expect(error.path).toBe('options.token');
    expect(error.message).not.toContain('secret');
    expect(() => createClient({ token })).toThrow(error.message);
  });
});

describe('beyond loopback', () => {
  test.each(['0.0.0.0:0', '[::]:0'])('an open gateway on %s is refused', async (listen) => {
    const { cert, key } = await makeCertificates();
    for (const options of [{}, { token: [] }, { tls: { cert, key } }, { insecure: false }]) {
      expect(await rejection(startGateway(await openQueue(), { listen, ...options }))).toMatchObject({
        path: 'options.listen',
        message: expect.stringContaining('insecure'),
      });
    }
  });

  test('only loopback counts as loopback', () => {
    for (const host of ['localhost', '127.8.0.1', '[::1]'])
      expect(() => refuseExposedAddress(`${host}:1`)).not.toThrow();
    expect(() => refuseExposedAddress('127.0.0.1.invalid:1')).toThrow('anybody');
  });
});

describe('TLS', async () => {
  const [{ ca, cert, key }, other] = await Promise.all([makeCertificates(), makeCertificates()]);

  test('carries calls with a token, by address or by name, without a warning', async () => {
    const warned = vi.spyOn(process, 'emitWarning');
    const { address } = await openGuarded({ token: 't', tls: { cert: Buffer.from(cert), key } });
    for (const tls of [{ ca }, { ca, serverName: 'localhost' }]) {
      expect(await openClient(address, { token: 't', tls }).run('echo', 1)).toBe(1);
    }
    expect(warned).not.toHaveBeenCalled();
  });

  test('a client certificate stands in for a token', async () => {
    const { address } = await openGuarded({ tls: { ca, cert, key } });
    expect(await openClient(address, { tls: { ca, cert, key } }).run('echo', 1)).toBe(1);
  });

  test.each([
    ['it speaks TLS', { cert, key }, undefined],
    ['it speaks TLS', { ca, cert, key }, undefined],
    ['it does not speak TLS', undefined, true],
    ['certificate is not trusted', { cert, key }, true],
    ['certificate is for another name', { cert, key }, { ca, serverName: 'other.invalid' }],
    ['demands a TLS client certificate', { ca, cert, key }, { ca }],
    ['client certificate that it does not trust', { ca, cert, key }, { ...other, ca }],
  ])('a mismatch is named: %s', async (named, served, tls) => {
    const { address } = await openGuarded({ tls: served });
    expect(await rejection(openClient(address, { tls }).stats())).toMatchObject({
      code: 'UNAVAILABLE',
      message: expect.stringContaining(named),
    });
  });

  test.each([
    ['options.tls', key],
    ['options.tls', {}],
    ['options.tls', { cert }],
    ['options.tls.cert', { cert: 'cert.pem', key }],
    ['options.tls.key', { cert, key: other.key }],
    ['options.tls.ca', { cert, key, ca: key }],
  ])('a wrong %s is refused without being quoted', async (path, tls: any) => {
    const error = await rejection(startGateway(await openQueue(), { listen: 0, tls }));
    expect(error.path).toBe(path);
    expect(error.message).not.toContain('PRIVATE');
  });
});

test('Push takes its trace from the header, unless it names one itself', async () => {
  const { queue, address } = await openGuarded({});
  const { call } = protoClient(address);
  const traceparent = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;
  const metadataOf = async (sent: Record<string, string>, metadata = {}) =>
    (await queue.get((await call('Push', { type: 'echo', options: { metadata } }, headers(sent))).id))
      .metadata;
  expect(await metadataOf({ traceparent, tracestate: 'a=1' }, { user: 'u' })).toEqual({
    user: 'u',
    traceparent,
    tracestate: 'a=1',
  });
  expect(await metadataOf({ traceparent }, { traceparent: 'own' })).toEqual({ traceparent: 'own' });
  expect(await metadataOf({ traceparent: 'garbled' })).toBeUndefined();
});
