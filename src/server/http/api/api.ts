import { setMaxListeners } from 'node:events';
import { Hono } from 'hono';
import type { QueueInternals } from '../../../create-queue.js';
import { MillraceError } from '../../../model/errors.js';
import { stringifyWithRawJson } from '../../../model/json-text.js';
import { Notifier } from '../../../util/async.js';
import { groupBy } from '../../../util/collections.js';
import { REQUEST_OVERHEAD_BYTES } from '../../../wire/protocol.js';
import type { AccessControl, AccessLevel } from '../../service/access.js';
import { toCallerError } from '../../service/caller-error.js';
import type { Capacities } from '../../service/capacity.js';
import { ClientService } from '../../service/client-service.js';
import { RemoteWorkerService } from '../../service/remote-worker-service.js';
import { eventResponse } from './events.js';
import { FLEET_ROUTES } from './fleet-routes.js';
import { FLOW_ROUTES } from './flow-routes.js';
import { LIMIT_ROUTES } from './limit-routes.js';
import { openApiDocument } from './openapi.js';
import { problemResponse, HttpStatusError } from './problems.js';
import { checkUrl, readBody, readQuery } from './request.js';
import { EventStreamAnswer, requiredAccessOfRoute, successStatusOf, type Route } from './route.js';
import { TASK_ROUTES } from './task-routes.js';
import { WORKER_ROUTES } from './worker-routes.js';

export const ROUTES: readonly Route[] = [
  ...TASK_ROUTES,
  ...FLEET_ROUTES,
  ...LIMIT_ROUTES,
  ...FLOW_ROUTES,
  ...WORKER_ROUTES,
];

const shutdownError = (): MillraceError =>
  new MillraceError('UNAVAILABLE', 'The server is shutting down. Call another one.');
const CALLER_DISCONNECTED = new MillraceError('CANCELLED', 'The caller has left.');

/** Rewrites the parameters of a path from OpenAPI's `{name}` to Hono's `:name`. */
const toHonoPath = (path: string): string => path.replace(/\{(\w+)\}/g, ':$1');

/**
 * Serves the routes under /api/v1. For each request it checks the token, reads the query and the body by the route's
 * schemas, calls the route's `handle`, and writes the answer or the error. It also tracks the calls in progress, so
 * that a shutdown can wait for them.
 */
export class HttpApi {
  readonly app = new Hono();
  readonly #queue: QueueInternals;
  readonly #access: AccessControl;
  readonly #services: { service: ClientService; workerService: RemoteWorkerService };
  readonly #openCalls = new Set<AbortController>();
  readonly #allCallsEnded = new Notifier();
  #closed = false;

  constructor(queue: QueueInternals, access: AccessControl, capacities: Capacities) {
    this.#queue = queue;
    this.#access = access;
    this.#services = {
      service: new ClientService(queue, capacities),
      workerService: new RemoteWorkerService(queue, capacities),
    };
    let document: object | undefined;
    this.app.get('/openapi.json', (context) => context.json((document ??= openApiDocument(ROUTES))));
    for (const route of ROUTES)
      this.app.on(route.method, toHonoPath(route.path), ({ req }) =>
        this.#answer(route, req.raw, req.param()),
      );
    // These catch-all routes are added last, so they see only the requests that no route above has matched.
    for (const [path, routes] of groupBy(ROUTES, (route) => route.path)) {
      const allow = routes.map(({ method }) => method).join(', ');
      this.app.all(toHonoPath(path), () =>
        problemResponse(new HttpStatusError(405, `${path} takes ${allow}.`, { allow })),
      );
    }
    this.app.all('*', () =>
      problemResponse(new MillraceError('NOT_FOUND', 'There is no such route. openapi.json lists them.')),
    );
  }

  /** Refuses new calls, and ends the open waits and event streams. Resolves once the other calls have ended too. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const controller of this.#openCalls) controller.abort(shutdownError());
    if (this.#openCalls.size > 0) await this.#allCallsEnded.wait();
  }

  async #answer(route: Route, request: Request, params: Record<string, string>): Promise<Response> {
    const controller = new AbortController();
    const { signal } = controller;
    const endCall = (): void => {
      const wasOpen = this.#openCalls.delete(controller);
      if (wasOpen && this.#openCalls.size === 0) this.#allCallsEnded.notify();
    };
    const callerErrorOf = (error: unknown): MillraceError => toCallerError(error, this.#queue.logger);
    setMaxListeners(0, signal);
    this.#openCalls.add(controller);
    request.signal.addEventListener('abort', () => controller.abort(CALLER_DISCONNECTED));
    // An event stream outlives this method, and ends the call itself.
    let isStreaming = false;
    try {
      const header = (name: string): string | undefined => request.headers.get(name) ?? undefined;
      const refusal = this.#access.refusalFor(header('authorization'), requiredAccessOfRoute(route));
      if (refusal) throw refusal;
      if (this.#closed || !this.#queue.isOpen()) throw shutdownError();
      const url = new URL(request.url);
      checkUrl(url);
      const query = readQuery(route, url);
      const body = await readBody(route, request, this.#queue.maxValueBytes + REQUEST_OVERHEAD_BYTES);
      const hasAccess = (level: AccessLevel): boolean =>
        !this.#access.refusalFor(header('authorization'), level);
      const answer: unknown = await route.handle({
        ...this.#services,
        ...body,
        params,
        query,
        signal,
        header,
        hasAccess,
      });
      if (answer instanceof EventStreamAnswer) {
        // Hono answers a HEAD with the GET route and drops the body. Nobody would read or cancel the stream, so it
        // would stay open for ever.
        if (request.method === 'HEAD') controller.abort(CALLER_DISCONNECTED);
        isStreaming = true;
        return eventResponse(answer, signal, callerErrorOf, endCall);
      }
      const status = successStatusOf(route);
      if (!route.answer) return new Response(null, { status });
      return new Response(stringifyWithRawJson(answer), {
        status,
        headers: { 'content-type': 'application/json' },
      });
    } catch (error) {
      return problemResponse(callerErrorOf(error));
    } finally {
      if (!isStreaming) endCall();
    }
  }
}
