// Defines what a route of the HTTP API is. A route is one object, from which `HttpApi` both answers requests and
// builds the OpenAPI document. The routes themselves are in the files named *-routes.ts.

import type { z } from 'zod';
import type { RecordFeed } from '../../../model/backend.js';
import type { JsonText } from '../../../model/json.js';
import type { AccessLevel } from '../../service/access.js';
import type { ClientService } from '../../service/client-service.js';
import type { RemoteWorkerService } from '../../service/remote-worker-service.js';

/** What a route's `handle` receives. The query and the body have already passed the route's schemas. */
export interface RouteCall<Query = unknown, Body = unknown> {
  readonly service: ClientService;
  readonly workerService: RemoteWorkerService;
  /** The values of the parameters in the route's path. */
  readonly params: Readonly<Record<string, string | undefined>>;
  readonly query: Query;
  readonly body: Body;
  /**
   * The body's JSON text as it was sent. Routes cut users' values out of this text, because parsing would round long
   * integers.
   */
  readonly bodyText: JsonText;
  /** A signal that aborts when the caller disconnects or the server closes. */
  readonly signal: AbortSignal;
  header(name: string): string | undefined;
  /** Whether the caller's token grants this level of access. */
  hasAccess(level: AccessLevel): boolean;
}

/** The answer of a route that streams: each record of `feed` is sent as one server-sent event. */
export class EventStreamAnswer {
  readonly feed: RecordFeed;
  /** Whether to skip a record when a newer one is already available. */
  readonly latestOnly: boolean;

  constructor(feed: RecordFeed, latestOnly: boolean) {
    this.feed = feed;
    this.latestOnly = latestOnly;
  }
}

export interface Route<Query = unknown, Body = unknown> {
  /** The route's `operationId` in the OpenAPI document. */
  readonly name: string;
  readonly method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** The path under /api/v1, with `{name}` for each parameter. */
  readonly path: string;
  readonly summary: string;
  /** The access that the route requires. The default is `read` for GET, and `full` for the other methods. */
  readonly access?: AccessLevel;
  readonly query?: z.ZodType<Query> & Pick<z.ZodObject, 'shape'>;
  readonly body?: z.ZodType<Body>;
  /** The schema of the answer, or `events` for server-sent events. A route without an answer responds with 204. */
  readonly answer?: z.ZodType | 'events';
  /** The status of a success, if it is neither 200 nor 204. */
  readonly status?: 201;
  handle(call: RouteCall<Query, Body>): unknown;
}

/** Defines a route. It exists to infer the types of `query` and `body` in `handle` from the route's schemas. */
export function route<Query = undefined, Body = undefined>(definition: Route<Query, Body>): Route {
  return definition as Route;
}

export function requiredAccessOfRoute({ access, method }: Route): AccessLevel {
  return access ?? (method === 'GET' ? 'read' : 'full');
}

export function successStatusOf({ status, answer }: Route): number {
  return status ?? (answer ? 200 : 204);
}

/**
 * Returns the two routes that pause and resume a type, a schedule or a run. `target` turns the path's parameters into
 * the argument of `ClientService.setPaused`, to which the fields of `query` are added.
 */
export function pauseRoutes(
  noun: string,
  path: string,
  target: (params: RouteCall['params']) => object,
  query?: Route<object>['query'],
): Route[] {
  return (['pause', 'resume'] as const).map((verb) =>
    route({
      name: verb + noun[0]!.toUpperCase() + noun.slice(1),
      method: 'POST',
      path: `${path}/${verb}`,
      summary:
        verb === 'pause' ? `Pause a ${noun}, so that it starts no more work` : `Resume a paused ${noun}`,
      query,
      handle: (call) => call.service.setPaused({ ...target(call.params), ...call.query }, verb === 'pause'),
    }),
  );
}
