// The built-in task `http`. This file builds the request from a task's input and the output from the response.
// `redirects.ts` sends the request, and keeps it and its redirects to the allowed hosts.

import { z } from 'zod';
import { task } from '../api/define-task.js';
import { checkInteger, show } from '../model/checks.js';
import { invalid, messageOf } from '../model/errors.js';
import { NonRetryableError } from '../model/retry.js';
import type { Task } from '../model/task.js';
import { HostList } from './host-list.js';
import { failureOf, labelOf, readBody, type OutgoingRequest } from './http-request.js';
import { checkByteLimit, checkSecrets, taskOptions, type BuiltinOptions } from './options.js';
import { sendToAllowedHosts } from './redirects.js';

export interface HttpOptions<Name extends string = string> extends BuiltinOptions<Name> {
  /**
   * The hosts that requests may go to, such as `api.example.com`, `*.example.com` or `localhost:8080`. A host without
   * a port is allowed on every port.
   */
  allow: readonly string[];
  /**
   * Headers for every request, which override the input's. They are not stored with the tasks, so secrets belong
   * here.
   */
  headers?: Readonly<Record<string, string>>;
  /** The size limit of a response. A longer response fails the task. The default is 1 MiB. */
  maxBodyBytes?: number;
  /** The most redirects that one request follows. The default is 5. */
  maxRedirects?: number;
}

/** What HTTP allows as the name of a method or a header. */
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const HEADER_VALUE = /^[\t\x20-\x7e\x80-\xff]*$/;
/**
 * Headers that neither an input nor the options may set. With `host`, a request could reach another site at an
 * allowed address. The others control the connection, which fetch manages.
 */
const RESERVED_HEADER = /^(host|content-length|transfer-encoding|connection|keep-alive|upgrade|expect)$/i;
const JSON_TYPE = /^[^;]*[/+]json\s*(;|$)/i;

const input = z
  .strictObject({
    url: z.url(),
    method: z
      .string()
      .regex(TOKEN)
      .refine((method) => !/^(CONNECT|TRACE|TRACK)$/i.test(method), 'is a method that fetch does not send')
      .optional()
      .describe('Default: POST with a body, else GET'),
    headers: z.record(z.string(), z.string()).optional(),
    body: z.string().optional().describe('Sent as it is'),
    json: z.unknown().optional().describe('Sent as JSON'),
    as: z
      .enum(['json', 'text', 'base64'])
      .optional()
      .describe('How to read the response. Default: JSON if its type says so, else text'),
  })
  .refine(({ body, json }) => body === undefined || json === undefined, {
    path: ['json'],
    message: 'cannot be combined with body',
  })
  .refine((given) => !hasBody(given) || !/^(GET|HEAD)$/i.test(given.method ?? ''), {
    path: ['method'],
    message: 'takes no body',
  });

const output = z.object({
  status: z.number(),
  url: z.string().describe('After redirects'),
  headers: z.record(z.string(), z.string()),
  body: z.unknown().optional(),
});

export type HttpInput = z.input<typeof input>;
export type HttpOutput = z.output<typeof output>;

/** Defines a task that makes one HTTP request to an allowed host. */
export function http<const Name extends string = 'http'>(
  options: HttpOptions<Name>,
): Task<NoInfer<Name>, HttpInput, HttpOutput> {
  const shared = taskOptions('http', options, ['allow', 'headers', 'maxBodyBytes', 'maxRedirects']);
  const hosts = new HostList(options.allow, 'http.allow');
  const maxBytes = checkByteLimit(options.maxBodyBytes, 'http.maxBodyBytes');
  const maxRedirects = checkInteger(options.maxRedirects ?? 5, 'http.maxRedirects', 0);
  const fixedHeaders = checkSecrets(options.headers ?? {}, 'http.headers');
  const invalidHeader = findInvalidHeader(fixedHeaders);
  if (invalidHeader !== undefined)
    throw invalid('http.headers', `holds ${show(invalidHeader)}, which is reserved or malformed.`);
  return task({
    ...shared,
    description: 'Make an HTTP request',
    input,
    output,
    async run(given, { signal }) {
      const { request, response } = await sendToAllowedHosts(
        hosts,
        requestOf(given, fixedHeaders),
        maxRedirects,
        signal,
      );
      if (!response.ok) throw await failureOf(request, response);
      const bytes = await readBody(request, response, maxBytes);
      const type = response.headers.get('content-type') ?? '';
      const as = given.as ?? (JSON_TYPE.test(type) ? 'json' : 'text');
      return {
        status: response.status,
        url: request.url.href,
        headers: Object.fromEntries(
          Array.from(response.headers.keys(), (name) => [name, response.headers.get(name)!]),
        ),
        body:
          as === 'base64' ? bytes.toString(as) : as === 'text' ? textOf(bytes, type) : jsonOf(bytes, request),
      };
    },
  });
}

function hasBody({ body, json }: { body?: string; json?: unknown }): boolean {
  return body !== undefined || json !== undefined;
}

/**
 * Returns the name of the first header that is reserved or malformed. `Headers` would reject a malformed one too, but
 * its error shows the value, which may be a secret.
 */
function findInvalidHeader(headers: Record<string, string>): string | undefined {
  return Object.keys(headers).find(
    (name) => !TOKEN.test(name) || RESERVED_HEADER.test(name) || !HEADER_VALUE.test(headers[name]!),
  );
}

function requestOf(given: HttpInput, fixedHeaders: Record<string, string>): OutgoingRequest {
  const { url, method = hasBody(given) ? 'POST' : 'GET', body, json } = given;
  const invalidHeader = findInvalidHeader(given.headers ?? {});
  if (invalidHeader !== undefined)
    throw new NonRetryableError(`The header ${show(invalidHeader)} is reserved or malformed.`);
  const headers = new Headers(given.headers);
  for (const [name, value] of Object.entries(fixedHeaders)) headers.set(name, value);
  if (json !== undefined && !headers.has('content-type')) headers.set('content-type', 'application/json');
  return { url: new URL(url), method: method.toUpperCase(), headers, body: body ?? JSON.stringify(json) };
}

function textOf(bytes: Buffer, type: string): string {
  try {
    return new TextDecoder(/charset="?([\w-]+)/i.exec(type)?.[1]).decode(bytes);
  } catch {
    // Node does not know the charset, so the bytes are read as UTF-8.
    return bytes.toString();
  }
}

function jsonOf(bytes: Buffer, request: OutgoingRequest): unknown {
  try {
    return bytes.length === 0 ? undefined : JSON.parse(new TextDecoder().decode(bytes));
  } catch (error) {
    // The server has already done the work, so a retry would do it twice.
    throw new NonRetryableError(
      `${labelOf(request)} answered with a body that is not JSON: ${messageOf(error)}`,
    );
  }
}
