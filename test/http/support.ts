// Calls the HTTP API for tests, and checks each answer against the server's own OpenAPI document.

import { request, type RequestOptions } from 'node:http';
import Ajv from 'ajv';
import type { QueueOptions } from 'millrace';
import { startHttp, type HttpServerOptions } from 'millrace/server';
import { expect, onTestFinished } from 'vitest';
import { openQueue } from '../support/modes.js';

/** Sends a request exactly as it is given. `fetch` would normalize the path and would not send a custom Host. */
export function send(address: string, options: RequestOptions, body?: string | Buffer) {
  return new Promise<{ status: number; headers: any; text: string; body: any }>((resolve, reject) => {
    const [host, port] = address.split(':');
    const sending = request({ host, port, agent: false, ...options }, async (response) => {
      const text = Buffer.concat(await response.toArray()).toString();
      const isJson = /json/.test(response.headers['content-type'] ?? '') && text !== '';
      resolve({
        status: response.statusCode!,
        headers: response.headers,
        text,
        body: isJson ? JSON.parse(text) : undefined,
      });
    });
    sending.on('error', reject).end(body);
  });
}

let cachedDocument: { document: any; ajv: Ajv.Ajv } | undefined;

/**
 * Returns a copy of a schema that rejects unknown fields. The published schemas allow them, so that a client keeps
 * working when a field is added. The tests reject them, so that no field goes undocumented.
 */
function forbidExtraFields(schema: any): any {
  if (typeof schema !== 'object' || schema === null) return schema;
  if (Array.isArray(schema)) return schema.map(forbidExtraFields);
  const copy = Object.fromEntries(
    Object.entries(schema).map(([key, value]) => [key, forbidExtraFields(value)]),
  );
  return schema.type === 'object' && schema.properties ? { additionalProperties: false, ...copy } : copy;
}

async function expectAsDescribed(
  address: string,
  method: string,
  path: string,
  answer: { status: number; body: any },
) {
  if (!cachedDocument) {
    const document = forbidExtraFields((await send(address, { path: '/api/v1/openapi.json' })).body);
    cachedDocument = { document, ajv: new Ajv().addSchema({ components: document.components }, 'api') };
  }
  const { document, ajv } = cachedDocument;
  const matchesPath = (template: string) =>
    new RegExp(`^${template.replace(/\{\w+\}/g, '[^/]+')}(\\?|$)`).test(path);
  const operation = Object.keys(document.paths)
    .filter(matchesPath)
    .map((template) => document.paths[template][method.toLowerCase()])
    .find(Boolean);
  const response =
    answer.status >= 400 ? document.components.responses.Problem : operation.responses[answer.status];
  const [{ schema = { not: {} } } = {}] = Object.values<any>(response.content ?? {});
  if (answer.status === 204) return expect(response.content).toBeUndefined();
  const check = ajv.compile(JSON.parse(JSON.stringify(schema).replaceAll('"#/', '"api#/')));
  expect(check(answer.body) ? [] : check.errors, `${method} ${path}`).toEqual([]);
}

/**
 * Opens a queue and its HTTP server. `api` makes a call such as `GET /stats`, and checks the answer against the
 * OpenAPI document. `ok` also expects a success, and returns only the body.
 */
export async function openApi(queueOptions: QueueOptions = {}, options: Partial<HttpServerOptions> = {}) {
  const queue = await openQueue(queueOptions);
  const http = await startHttp(queue, { listen: 0, ...options });
  onTestFinished(() => http.close({ grace: 0 }));
  const api = async (line: string, body?: unknown, headers: Record<string, string> = {}) => {
    const [method, path] = line.split(' ');
    const text = typeof body === 'string' || Buffer.isBuffer(body) ? body : JSON.stringify(body);
    const answer = await send(
      http.address,
      { method, path: `/api/v1${path}`, headers: { 'content-type': 'application/json', ...headers } },
      text,
    );
    await expectAsDescribed(http.address, method, path, answer);
    return answer;
  };
  const ok = async (line: string, body?: unknown) => {
    const answer = await api(line, body);
    expect(answer.status, answer.text).toBeLessThan(300);
    return answer.body;
  };
  return { queue, http, api, ok, url: `http://${http.address}` };
}

/** Yields the server-sent events of a response, with their data parsed. */
export async function* eventsIn(response: Response) {
  let rest = '';
  for await (const text of response.body!.pipeThrough(new TextDecoderStream())) {
    const blocks = (rest + text).split('\n\n');
    rest = blocks.pop()!;
    for (const [, event, data] of blocks.map((block) => /^event: (.*)\ndata: (.*)$/.exec(block) ?? []))
      if (event) yield { event, data: JSON.parse(data) };
  }
}
