// The built-in task `chat`, which asks a language model through an OpenAI-compatible API.

import { z } from 'zod';
import { task } from '../api/define-task.js';
import { checkName, checkText } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { truncateText } from '../model/failure.js';
import type { Task } from '../model/task.js';
import { failureOf, isWebUrl, labelOf, readBody, send } from './http-request.js';
import { checkByteLimit, taskOptions, type BuiltinOptions } from './options.js';

export interface ChatOptions<Name extends string = string> extends BuiltinOptions<Name> {
  /** The part of the URL before `/chat/completions`, such as `http://localhost:11434/v1`. */
  baseUrl: string;
  model: string;
  /** The key that is sent as a bearer token. It is kept out of every record and error. */
  apiKey?: string;
  /** The size limit of a response. A longer response fails the task. The default is 1 MiB. */
  maxBodyBytes?: number;
}

/**
 * A key shorter than this is not hidden in the model's answer. Such a key is a placeholder like `ollama`, which an
 * answer may well use as a word.
 */
const SHORTEST_SECRET = 8;
const EXCERPT_LENGTH = 200;

const input = z
  .strictObject({
    system: z.string().optional().describe('Goes first, as a system message'),
    messages: z
      .array(z.strictObject({ role: z.enum(['system', 'user', 'assistant']), content: z.string() }))
      .min(1)
      .optional(),
    prompt: z.string().optional().describe('Goes last, as a user message'),
    temperature: z.number().min(0).max(2).optional(),
    topP: z.number().min(0).max(1).optional(),
    maxTokens: z.int().positive().optional(),
    seed: z.int().optional(),
    stop: z.array(z.string()).optional(),
    json: z.boolean().optional().describe('Asks for a text that is a JSON object'),
  })
  .refine(
    ({ prompt, messages }) => prompt !== undefined || messages !== undefined,
    'needs prompt or messages',
  );

const output = z.object({
  text: z.string(),
  model: z.string(),
  finishReason: z.string().optional().describe('Such as stop, or length for an answer that was cut short'),
  usage: z.object({ promptTokens: z.number(), completionTokens: z.number() }).optional(),
});

const choice = z.object({
  message: z.object({ content: z.string().nullish(), refusal: z.string().nullish() }),
  finish_reason: z.string().nullish(),
});
const completion = z.object({
  model: z.string().nullish(),
  choices: z.tuple([choice], z.unknown()),
  usage: z.object({ prompt_tokens: z.number(), completion_tokens: z.number() }).optional().catch(undefined),
});
const errorReply = z.object({ error: z.object({ message: z.string() }) });

export type ChatInput = z.input<typeof input>;
export type ChatOutput = z.output<typeof output>;

/** Defines a task that makes one call to an OpenAI-compatible chat endpoint. */
export function chat<const Name extends string = 'chat'>(
  options: ChatOptions<Name>,
): Task<NoInfer<Name>, ChatInput, ChatOutput> {
  const shared = taskOptions('chat', options, ['baseUrl', 'model', 'apiKey', 'maxBodyBytes']);
  const url = endpointOf(checkText(options.baseUrl, 'chat.baseUrl'));
  const model = checkName(options.model, 'chat.model');
  const maxBytes = checkByteLimit(options.maxBodyBytes, 'chat.maxBodyBytes');
  const key = checkKey(options.apiKey ?? '');
  const headers = new Headers({ 'content-type': 'application/json', accept: 'application/json' });
  if (key) headers.set('authorization', `Bearer ${key}`);
  // Some servers quote the key that they refuse, so the key is hidden in what they send back.
  const explain = (body: string): string => conceal(key, errorTextIn(body));
  const concealInAnswer = (text: string): string =>
    key.length < SHORTEST_SECRET ? text : conceal(key, text);

  return task({
    ...shared,
    description: `Ask the model ${model}`,
    input,
    output,
    async run(given, { signal }) {
      const request = { url, method: 'POST', headers, body: JSON.stringify(requestBody(model, given)) };
      const response = await send(request, signal);
      if (!response.ok) throw await failureOf(request, response, explain);
      const body = (await readBody(request, response, maxBytes)).toString();
      const reply = completion.safeParse(parseOrUndefined(body)).data;
      if (!reply) {
        throw new Error(
          `${labelOf(request)} gave no chat completion: ${truncateText(explain(body), EXCERPT_LENGTH)}`,
        );
      }
      const { choices, usage } = reply;
      const { message, finish_reason: reason } = choices[0];
      return {
        text: concealInAnswer(message.content ?? message.refusal ?? ''),
        model: concealInAnswer(reply.model ?? model),
        finishReason: reason ? concealInAnswer(reason) : undefined,
        usage: usage && { promptTokens: usage.prompt_tokens, completionTokens: usage.completion_tokens },
      };
    },
  });
}

function endpointOf(baseUrl: string): URL {
  const url = URL.canParse(baseUrl) ? new URL(baseUrl) : undefined;
  if (!url || !isWebUrl(url) || url.username || url.password) {
    throw invalid(
      'chat.baseUrl',
      "must be a URL such as 'http://localhost:11434/v1', with no user or password.",
    );
  }
  url.pathname = `${url.pathname.replace(/\/+$/, '')}/chat/completions`;
  return url;
}

/** Checks and trims the API key. A key that was read from a file often ends with a line break. */
function checkKey(key: unknown): string {
  if (typeof key === 'string' && /^[\x21-\x7e]*$/.test(key.trim())) return key.trim();
  throw invalid('chat.apiKey', 'must be a string of printable ASCII characters with no spaces.');
}

function requestBody(model: string, given: ChatInput): object {
  const { system, messages = [], prompt, temperature, topP, maxTokens, seed, stop, json } = given;
  const messageIfGiven = (role: string, content?: string): object[] =>
    content === undefined ? [] : [{ role, content }];
  return {
    model,
    messages: [...messageIfGiven('system', system), ...messages, ...messageIfGiven('user', prompt)],
    stream: false,
    temperature,
    top_p: topP,
    max_tokens: maxTokens,
    seed,
    stop,
    response_format: json ? { type: 'json_object' } : undefined,
  };
}

function parseOrUndefined(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/**
 * Returns the message in the body of an error response, or else the whole body. A JSON body is encoded again, so that
 * an escape sequence of the server's choosing cannot hide the key from `conceal`.
 */
function errorTextIn(body: string): string {
  const value = parseOrUndefined(body);
  return value === undefined
    ? body
    : (errorReply.safeParse(value).data?.error.message ?? JSON.stringify(value));
}

/** Replaces the key with `[key]`, both in its plain form and as JSON escapes it. */
function conceal(key: string, text: string): string {
  return key ? text.replaceAll(JSON.stringify(key).slice(1, -1), '[key]').replaceAll(key, '[key]') : text;
}
