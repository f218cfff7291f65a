// Opens queues, gateways, HTTP servers and clients for tests. Each of them is closed when its test ends.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import { credentials, loadPackageDefinition, Metadata, type ServiceError } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { createQueue, task } from 'millrace';
import { createClient } from 'millrace/client';
import { startGateway, startHttp } from 'millrace/server';
import { onTestFinished } from 'vitest';
import { z } from 'zod';
import { internalsOf } from '#internal/create-queue.js';
import { deferred } from '#internal/util/async.js';
import { silentLogger } from '#internal/util/logger.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export const echo = task({ name: 'echo', run: (input: unknown) => input });
export const double = task({
  name: 'double',
  description: 'Doubles a number',
  input: z.object({ n: z.number() }),
  run: ({ n }) => n * 2,
});
export const fail = task({
  name: 'fail',
  run(message: string) {
    throw new RangeError(message, { cause: new TypeError('beneath') });
  },
});

/** Returns a task whose handler does not finish until `open` is called. */
export function gatedTask() {
  const gate = deferred();
  const gated = task({ name: 'gated', run: (input: unknown) => gate.promise.then(() => input) });
  return { gated, open: gate.resolve };
}

export async function openQueue(options: object = {}) {
  const queue: any = await createQueue({ tasks: [echo, double, fail], logger: silentLogger, ...options });
  onTestFinished(() => queue.close({ grace: 0 }));
  return queue;
}

export async function openGateway(queue: object, listen: string | number = 0, options: object = {}) {
  const gateway = await startGateway(queue, { listen, ...options });
  onTestFinished(() => gateway.close({ grace: 0 }));
  return gateway;
}

export async function openHttp(queue: object, options: object = {}) {
  const http = await startHttp(queue, { listen: 0, ...options });
  onTestFinished(() => http.close());
  const get = (path: string, headers = {}) => fetch(`http://${http.address}${path}`, { headers });
  const statusAt = async (path: string, headers = {}) => (await get(path, headers)).status;
  /** Reads `/metrics`. Each key is the name of a series with its labels, without the `millrace_` prefix. */
  const scrape = async (): Promise<Record<string, number>> => {
    const samples = (await (await get('/metrics')).text()).matchAll(/^millrace_(.+) (\S+)$/gm);
    return Object.fromEntries(Array.from(samples, ([, series, value]) => [series, Number(value)]));
  };
  return { get, statusAt, scrape };
}

export function openClient(address: string | string[], options: object = {}): any {
  const client = createClient({ address, ...options });
  onTestFinished(() => client.close({ grace: 0 }));
  return client;
}

/** Opens a queue, a gateway that serves it, and a client of that gateway. */
export async function openAll(options: object = {}) {
  const queue = await openQueue(options);
  const gateway = await openGateway(queue);
  return { queue, gateway, client: openClient(gateway.address), backend: internalsOf(queue).backend };
}

/** Makes a client as a program in another language would: from a .proto file, with none of Millrace's code. */
export function protoClient(
  address: string,
  file = 'proto/millrace/v1/queue.proto',
  name = 'millrace.v1.QueueService',
) {
  const definition = loadSync(ROOT + file, {
    includeDirs: [`${ROOT}proto`],
    keepCase: true,
    defaults: true,
    longs: Number,
    enums: String,
  });
  const Stub = name.split('.').reduce((scope: any, step) => scope[step], loadPackageDefinition(definition));
  const stub = new Stub(address, credentials.createInsecure(), { 'grpc.enable_http_proxy': 0 });
  onTestFinished(() => stub.close());
  const call = (method: string, request: object, options: object = {}) =>
    new Promise<any>((resolve, reject) =>
      stub[method](request, options, (error: ServiceError, response: unknown) =>
        error ? reject(error) : resolve(response),
      ),
    );
  return { stub, call };
}

/** Announces a remote worker with these types. Its calls go to `address`, until `at` names another gateway. */
export async function remoteWorker(address: string, ...types: object[]) {
  const connectTo = (to: string) =>
    protoClient(to, 'proto/millrace/v1/worker.proto', 'millrace.v1.WorkerService').call;
  let call = connectTo(address);
  const { worker_id } = await call('Announce', { types, host: 'far', pid: 7, concurrency: 2 });
  const lease = async (request: object = {}, options: object = {}): Promise<any[]> =>
    (await call('Lease', { worker_id, ...request }, options)).tasks;
  return {
    id: worker_id,
    call: (method: string, request: object, options?: object) => call(method, request, options),
    at: (other: string) => void (call = connectTo(other)),
    lease,
    next: async () => (await lease({ wait_ms: 30_000 }))[0],
    renew: async ({ lease }: any, wait_ms = 0) =>
      (await call('Renew', { leases: [lease], wait_ms })).statuses[0],
    report: async ({ lease }: any, notes: object) => (await call('Report', { lease, ...notes })).status,
    settle: async ({ lease }: any, outcome: object) => (await call('Settle', { lease, ...outcome })).status,
  };
}

export function headers(values: Record<string, string>) {
  return Metadata.fromHttp2Headers(values);
}

/** Resolves with the error of a promise that is expected to reject. */
export function rejection(promise: Promise<unknown>): Promise<any> {
  return promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, got ${JSON.stringify(value)}`)),
    (error) => error,
  );
}

/** Opens a TCP proxy in front of the gateway at `target`, with which a test can simulate network faults. */
export async function openRelay(target: string) {
  const sockets = new Set<Socket>();
  let isFrozen = false;
  let isLosingReplies = false;
  const server = createServer({ noDelay: true }, (clientSocket) => {
    const gatewaySocket = connect({ port: Number(target.split(':')[1]), host: '127.0.0.1', noDelay: true });
    clientSocket.on('data', (data) => isFrozen || gatewaySocket.write(data));
    gatewaySocket.on('data', (data) => isFrozen || isLosingReplies || clientSocket.write(data));
    for (const [socket, other] of [
      [clientSocket, gatewaySocket],
      [gatewaySocket, clientSocket],
    ] as const) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => isFrozen || other.destroy());
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cut = () => {
    for (const socket of sockets) socket.destroy();
    isFrozen = isLosingReplies = false;
  };
  onTestFinished(() => {
    server.close();
    cut();
  });
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    /** Makes the proxy accept connections but pass nothing on, so that the gateway looks like a stopped process. */
    freeze: () => void (isFrozen = true),
    /** Makes the proxy pass requests on and discard the replies. */
    loseReplies: () => void (isLosingReplies = true),
    /** Drops every open connection and ends the simulated fault, so that new connections work. */
    cut,
  };
}

/** Starts `source` as an ES module in a process of its own. */
export function startScript(source: string, cwd = ROOT) {
  const child = spawn(process.execPath, ['--input-type=module', '--eval', source], { cwd });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

/** Runs `source` as `startScript` does. Resolves with the exit code and output once the process exits by itself. */
export async function runScript(source: string, cwd = ROOT) {
  const child = startScript(source, cwd);
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (data) => (output.stdout += data));
  child.stderr.on('data', (data) => (output.stderr += data));
  const [code] = await once(child, 'close');
  return { code, ...output };
}
