import type { ServerResponse } from 'node:http';
import { chat } from 'millrace/builtin';
import { runTask } from 'millrace/testing';
import { expect, test } from 'vitest';
import { sendJson, serve, type Seen } from './server.js';

const apiKey = 'test-key/0123456789';

const errorBody = (message: string) => ({
  error: { message, type: 'invalid_request_error', param: null, code: null },
});

/** Answers as the chat completions API does. The answer's text is that of the request's last message. */
function complete({ method, url, body }: Seen, response: ServerResponse) {
  if (method !== 'POST' || url !== '/v1/chat/completions')
    return sendJson(response, errorBody('no such path'), 404);
  const { model, messages } = JSON.parse(body);
  if (model !== 'tiny') return sendJson(response, errorBody(`model "${model}" not found`), 404);
  sendJson(response, {
    id: 'chatcmpl-1',
    object: 'chat.completion',
    created: 1_900_000_000,
    model: 'tiny:latest',
    choices: [
      { index: 0, message: { role: 'assistant', content: messages.at(-1).content }, finish_reason: 'stop' },
    ],
    usage: { prompt_tokens: 7, completion_tokens: 2, total_tokens: 9 },
  });
}

test('makes one call and gives the answer', async () => {
  const { url, seen } = await serve(complete);
  const messages = [{ role: 'assistant' as const, content: 'Yes?' }];
  const input = {
    system: 'Be brief.',
    messages,
    prompt: 'Hi',
    temperature: 0,
    topP: 0.5,
    maxTokens: 9,
    json: true,
  };
  const { type, output } = await runTask(chat({ baseUrl: `${url}/v1/`, model: 'tiny', apiKey }), input);
  expect(type).toBe('chat');
  expect(output).toEqual({
    text: 'Hi',
    model: 'tiny:latest',
    finishReason: 'stop',
    usage: { promptTokens: 7, completionTokens: 2 },
  });
  expect(seen).toMatchObject([{ headers: { authorization: `Bearer ${apiKey}` } }]);
  expect(JSON.parse(seen[0]!.body)).toEqual({
    model: 'tiny',
    messages: [{ role: 'system', content: 'Be brief.' }, ...messages, { role: 'user', content: 'Hi' }],
    stream: false,
    temperature: 0,
    top_p: 0.5,
    max_tokens: 9,
    response_format: { type: 'json_object' },
  });
});

test('needs no key, and leaves a placeholder key in the answer', async () => {
  const { url, seen } = await serve(complete);
  const options = { baseUrl: `${url}/v1`, model: 'tiny' };
  await runTask(chat(options), { prompt: 'Hi' });
  expect(seen[0]?.headers).not.toHaveProperty('authorization');
  expect((await runTask(chat({ ...options, apiKey: 'ollama' }), { prompt: 'ollama' })).output?.text).toBe(
    'ollama',
  );
});

test("fails at once with the server's reason for an unknown model", async () => {
  const { url } = await serve(complete);
  const record = await runTask(chat({ baseUrl: `${url}/v1`, model: 'huge', retry: 3 }), { prompt: 'Hi' });
  expect(record.attempts).toBe(1);
  expect(record.error?.message).toMatch(/answered 404: model "huge" not found$/);
});

test('waits as long as a rate limit asks', async () => {
  const server = await serve((request, response) =>
    server.seen.length > 1
      ? complete(request, response)
      : sendJson(response, errorBody('slow down'), 429, { 'retry-after': '20' }),
  );
  const record = await runTask(chat({ baseUrl: `${server.url}/v1`, model: 'tiny', retry: 2 }), {
    prompt: 'Hi',
  });
  expect(record).toMatchObject({ state: 'succeeded', finishedAt: record.createdAt + 20_000 });
});

test.each([
  [401, JSON.stringify(errorBody(`Incorrect API key: ${apiKey}`))],
  [500, `{"detail":"${apiKey.replace('/', '\\/')}"}`],
  [502, `${'.'.repeat(490)}${apiKey}`],
  [200, `<p>${apiKey}</p>`],
  [200, JSON.stringify({ choices: [{ message: { content: apiKey } }] })],
])('keeps the key off the record when a %i quotes it', async (status, body) => {
  const { url } = await serve((_, response) => response.writeHead(status).end(body));
  const record = JSON.stringify(
    await runTask(chat({ baseUrl: url, model: 'tiny', apiKey }), { prompt: 'Hi' }),
  );
  expect(record).toContain('[key]');
  expect(record).not.toContain('test-key');
});

test('follows no redirect', async () => {
  const other = await serve(complete);
  const { url } = await serve((request, response) =>
    response.writeHead(307, { location: other.url + request.url }).end(),
  );
  const record = await runTask(chat({ baseUrl: `${url}/v1`, model: 'tiny', apiKey }), { prompt: 'Hi' });
  expect(record.error?.message).toContain('answered 307');
  expect(other.seen).toEqual([]);
});

test('refuses wrong options without showing the key, and an input with nothing to say', async () => {
  const options = { baseUrl: (await serve(complete)).url, model: 'tiny' };
  expect(() => chat({ ...options, apiKey: 'top secret' })).toThrow(/^chat.apiKey (?!.*secret)/);
  expect(() => chat({ ...options, baseUrl: 'localhost' })).toThrow('chat.baseUrl must be a URL');
  expect(() => chat({ ...options, apikey: apiKey } as never)).toThrow('Did you mean "apiKey"?');
  await expect(runTask(chat(options), {})).rejects.toThrow('needs prompt or messages');
});
