// Writes a watch as server-sent events, for `GET /events`. Each record is a `task` event. An `end` event says that
// the watched task has ended, and a `problem` event carries the error that stopped the watch.

import type { MillraceError } from '../../../model/errors.js';
import { stringifyWithRawJson } from '../../../model/json-text.js';
import { isFinal, type RawRecord } from '../../../model/record.js';
import { RECORDS_PER_READ } from '../../../queue/records.js';
import { endsWithin, sleep } from '../../../util/async.js';
import { problemDetailsOf } from './problems.js';
import type { EventStreamAnswer } from './route.js';
import { toTaskBody } from './task-routes.js';

/** How often an idle stream sends a comment line. Proxies close a connection that is silent for a minute or less. */
const KEEP_ALIVE_MS = 15_000;
/**
 * How long a stream of only the latest records pauses once it has caught up, so that quick changes become one event.
 */
const LATEST_ONLY_PAUSE_MS = 150;

const formatEvent = (name: string, data: unknown): string =>
  `event: ${name}\ndata: ${stringifyWithRawJson(data)}\n\n`;

async function* eventTexts(
  { feed, latestOnly }: EventStreamAnswer,
  signal: AbortSignal,
  toCallerError: (error: unknown) => MillraceError,
): AsyncGenerator<string> {
  let last: RawRecord | undefined;
  try {
    yield ': listening\n\n';
    for (;;) {
      const next = feed.next();
      while (!(await endsWithin(next, KEEP_ALIVE_MS))) yield ':\n\n';
      const records = await next;
      if (!records) break;
      last = records.at(-1);
      yield (latestOnly ? [last!] : records)
        .map((record) => formatEvent('task', toTaskBody(record)))
        .join('');
      if (latestOnly && records.length < RECORDS_PER_READ) await sleep(LATEST_ONLY_PAUSE_MS, signal);
    }
    // A caller connects again if the stream closes without an `end` event. That is what it should do when this server
    // is shutting down.
    if (!signal.aborted && last && isFinal(last.state)) yield formatEvent('end', {});
  } catch (error) {
    yield formatEvent('problem', problemDetailsOf(toCallerError(error)));
  }
}

/**
 * Returns the streaming response for a watch. The feed is read only as fast as the caller reads the response. Nothing
 * piles up here for a caller that stalls, and the feed's own limit on unread changes ends its watch.
 *
 * `onEnd` is called when the stream is over for any reason, and may be called more than once.
 */
export function eventResponse(
  events: EventStreamAnswer,
  signal: AbortSignal,
  toCallerError: (error: unknown) => MillraceError,
  onEnd: () => void,
): Response {
  const texts = eventTexts(events, signal, toCallerError);
  const end = (): void => {
    events.feed.close();
    onEnd();
  };
  if (signal.aborted) end();
  signal.addEventListener('abort', end);
  const body = new ReadableStream<Uint8Array>({
    async pull(controller) {
      const next = await texts.next();
      if (!next.done) return controller.enqueue(Buffer.from(next.value));
      end();
      controller.close();
    },
    cancel: end,
  });
  return new Response(body, { headers: { 'content-type': 'text/event-stream', 'x-accel-buffering': 'no' } });
}
