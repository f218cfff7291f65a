import { Hono, type MiddlewareHandler } from 'hono';
import type { QueueInternals } from '../../create-queue.js';
import { ignore, type MillraceError } from '../../model/errors.js';
import type { Stats } from '../../model/record.js';
import type { Metrics } from '../metrics/metrics.js';

/** Returns the error with which to refuse a request for `/metrics` or `/backlog`, or undefined to allow it. */
type ProbeRefusal = (request: Request, env: unknown) => MillraceError | undefined;

/**
 * Creates the routes that orchestrators, Prometheus and autoscalers call. Every HTTP server has these routes, even
 * one that serves no API.
 */
export function probeRoutes(queue: QueueInternals, metrics: Metrics, refusalOf: ProbeRefusal): Hono {
  const authorize: MiddlewareHandler = async (context, next) => {
    const refusal = refusalOf(context.req.raw, context.env);
    if (!refusal) return next();
    const status = refusal.code === 'UNAUTHENTICATED' ? 401 : 403;
    return context.text(`${refusal.message}\n`, status, { 'www-authenticate': 'Bearer' });
  };
  return (
    new Hono()
      // A process that fails its liveness check is restarted. That would not help in an outage of Redis or during a
      // shutdown, so this check depends on nothing.
      .get('/healthz', (context) => context.text('ok\n'))
      // A gateway stays ready when Redis is out of memory, because it is the way to inspect, run and delete the tasks
      // that fill Redis.
      .get('/readyz', (context) => {
        if (!queue.isReady())
          return context.text('The store cannot be reached, or the queue is starting or closing.\n', 503);
        const code = queue.workerErrorCode();
        return code
          ? context.text(`The worker is held up (${code}). Its log says why.\n`, 503)
          : context.text('ok\n');
      })
      .get('/metrics', authorize, async (context) =>
        context.body(await metrics.scrape(), 200, { 'content-type': metrics.contentType }),
      )
      .get('/backlog', authorize, async (context) => {
        // In an outage the answer is an error, because a zero would tell an autoscaler that there is no work.
        const stats = queue.isReady() ? await queue.backend.stats().catch(ignore) : undefined;
        return stats
          ? context.json({ tasks: backlogOf(stats) })
          : context.text('The store cannot be reached.\n', 503);
      })
  );
}

/** Counts the tasks that need a worker now: the running tasks, and the queued tasks of types that are not paused. */
function backlogOf({ types }: Stats): number {
  return types.reduce((sum, { queued, running, paused }) => sum + running + (paused ? 0 : queued), 0);
}
