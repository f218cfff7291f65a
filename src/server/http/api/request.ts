// Reads the query and the body of an API request, and checks them against the route's schemas. Each error names the
// field at fault in the same style as the rest of Millrace, instead of in zod's words.

import type { z } from 'zod';
import { invalid, messageOf, MillraceError } from '../../../model/errors.js';
import { joinPath, type JsonText } from '../../../model/json.js';
import { didYouMean } from '../../../util/suggest.js';
import { HttpStatusError } from './problems.js';
import type { Route } from './route.js';

const JSON_CONTENT_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i;

/** Refuses a URL whose percent-encoding is broken. Otherwise a mistyped id would be looked up as it stands. */
export function checkUrl({ pathname, search }: URL): void {
  try {
    decodeURIComponent(pathname + search);
  } catch {
    throw invalid('url', 'has a % that is not part of UTF-8 text. Write a % itself as %25.');
  }
}

/** Returns the parsed value, or throws an error about one of its faults. `root` starts the path in that error. */
function parseWithSchema(schema: z.ZodType, value: unknown, root: string): unknown {
  let result: z.ZodSafeParseResult<unknown>;
  try {
    result = schema.safeParse(value, { reportInput: true });
  } catch {
    // `safeParse` throws when a recursive schema overflows the stack.
    throw new MillraceError('TOO_LARGE', 'The body is nested too deeply.');
  }
  if (result.success) return result.data;
  const { issues } = result.error;
  // An unknown key is reported first. It is often a misspelling, which also explains why another key is missing.
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0]!;
  const pathOf = (...keys: PropertyKey[]): string =>
    joinPath(root, [...issue.path, ...keys]).replace(/^\./, '') || 'body';
  if (issue.code === 'unrecognized_keys') {
    const known = issue.path.length === 0 ? Object.keys((schema as z.ZodObject).shape) : [];
    throw invalid(pathOf(issue.keys[0]!), `is not known here.${didYouMean(issue.keys[0]!, known)}`);
  }
  if (issue.input === undefined) throw invalid(pathOf(), 'is missing.');
  const complaint = issue.message.replace(
    /^Invalid \w+: expected (.*?)(?:, received (.*))?$/,
    (_, wanted: string, got?: string) =>
      got ? `must be of type ${wanted}, not ${got}` : `must be ${wanted}`,
  );
  throw invalid(pathOf(), `${complaint.startsWith('must') ? '' : 'is wrong: '}${complaint}.`);
}

/** Returns the checked query. A parameter may be repeated only if its schema is a list. */
export function readQuery({ query: schema }: Route, { searchParams }: URL): unknown {
  const entries = Array.from(new Set(searchParams.keys()), (name) => {
    const values = searchParams.getAll(name);
    if (!schema) throw invalid(`query.${name}`, 'is not known here. This route takes no query.');
    // A parameter is a list if its schema parses an empty array as an array.
    const isList =
      Object.hasOwn(schema.shape, name) &&
      (schema.shape[name] as z.ZodType).safeParse([]).data instanceof Array;
    if (values.length > 1 && !isList) throw invalid(`query.${name}`, 'is given twice.');
    return [name, isList ? values : values[0]];
  });
  return schema && parseWithSchema(schema, Object.fromEntries(entries), 'query');
}

/**
 * Reads a body of at most `maxBytes`. The bytes are counted as they arrive, because a body need not state its length.
 */
async function readBytes(request: Request, maxBytes: number): Promise<Buffer> {
  const tooLarge = new MillraceError(
    'TOO_LARGE',
    `The body is over the limit of ${maxBytes} bytes. Send less at a time.`,
  );
  if (Number(request.headers.get('content-length')) > maxBytes) throw tooLarge;
  const chunks: Uint8Array[] = [];
  let size = 0;
  try {
    // Leaving the loop must not cancel the stream, which would close the connection before the error is sent.
    for await (const chunk of request.body?.values({ preventCancel: true }) ?? []) {
      size += (chunk as Uint8Array).length;
      if (size > maxBytes) break;
      chunks.push(chunk as Uint8Array);
    }
  } catch {
    throw invalid('body', 'was cut off.');
  }
  if (size > maxBytes) throw tooLarge;
  return Buffer.concat(chunks);
}

/** Returns the checked body, and also its JSON text as it was sent. An empty body counts as `{}`. */
export async function readBody(
  { body: schema }: Route,
  request: Request,
  maxBytes: number,
): Promise<{ body: unknown; bodyText: JsonText }> {
  if (!schema) return { body: undefined, bodyText: '' };
  const encoding = request.headers.get('content-encoding') ?? 'identity';
  if (encoding !== 'identity') throw new HttpStatusError(415, 'The body must not be compressed.');
  const bytes = await readBytes(request, maxBytes);
  // A browser lets a page of another site send forms and plain text without a CORS preflight, but not JSON.
  if (bytes.length > 0 && !JSON_CONTENT_TYPE.test(request.headers.get('content-type') ?? ''))
    throw new HttpStatusError(
      415,
      'The body must be JSON, with the header "content-type: application/json".',
    );
  let bodyText: string;
  try {
    bodyText = new TextDecoder('utf-8', { fatal: true }).decode(bytes).trim() || '{}';
  } catch {
    throw invalid('body', 'is not UTF-8.');
  }
  let value: unknown;
  try {
    value = JSON.parse(bodyText);
  } catch (error) {
    // UTF-16 text can pass as UTF-8, but it then holds NUL characters.
    throw invalid('body', bodyText.includes('\0') ? 'is not UTF-8.' : `is not JSON: ${messageOf(error)}.`);
  }
  return { body: parseWithSchema(schema, value, ''), bodyText };
}
