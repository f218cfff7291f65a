// Puts the HTTP API and the dashboard together as one Hono app, with the headers and checks that protect them in a
// browser. `startHttp` serves the app on a port of its own, and `createHttpHandler` inside the user's server.

import { Hono } from 'hono';
import { secureHeaders } from 'hono/secure-headers';
import type { QueueInternals } from '../../create-queue.js';
import type { MillraceError } from '../../model/errors.js';
import type { AccessControl } from '../service/access.js';
import { toCallerError } from '../service/caller-error.js';
import type { Capacities } from '../service/capacity.js';
import { HttpApi } from './api/api.js';
import { problemResponse } from './api/problems.js';
import { dashboardRoutes } from './dashboard.js';
import type { OriginGuard } from './origin-guard.js';

const NONE = ["'none'"];
const SELF = ["'self'"];

export interface WebAppOptions {
  readonly queue: QueueInternals;
  readonly access: AccessControl;
  readonly originGuard: OriginGuard;
  readonly capacities: Capacities;
  /**
   * Returns an error if the request's connection may not use the API, whatever its token. `env` is Hono's
   * environment, which holds the socket.
   */
  connectionRefusal?(env: unknown): MillraceError | undefined;
}

/** Creates the app. Its `close` ends the API's open waits and event streams. */
export function createWebApp({ queue, access, originGuard, capacities, connectionRefusal }: WebAppOptions): {
  app: Hono;
  close(): Promise<void>;
} {
  const api = new HttpApi(queue, access, capacities);
  const app = new Hono()
    .use(
      secureHeaders({
        contentSecurityPolicy: {
          defaultSrc: NONE,
          scriptSrc: SELF,
          styleSrc: SELF,
          imgSrc: SELF,
          connectSrc: SELF,
          baseUri: NONE,
          formAction: NONE,
          frameAncestors: NONE,
        },
        xFrameOptions: 'DENY',
        // This header would force HTTPS on a whole domain, which is for the domain's owner to decide.
        strictTransportSecurity: false,
        // Under Hono's default, `no-referrer`, a browser would send the dashboard's own calls with the origin "null".
        referrerPolicy: 'same-origin',
      }),
    )
    .use('/api/*', async (context, next) => {
      const { raw: request } = context.req;
      // The Host check stops a site that has pointed its own name at this server. A server with a token can skip the
      // check, because such a site would still lack the token.
      const refusal =
        connectionRefusal?.(context.env) ??
        (access.requiresToken ? undefined : originGuard.hostRefusal(request)) ??
        originGuard.originRefusal(request);
      if (refusal) return problemResponse(refusal);
      await next();
      context.header('cache-control', 'no-store');
    })
    .route('/api/v1', api.app)
    .route('/', dashboardRoutes(queue.logger))
    .onError((error) => problemResponse(toCallerError(error, queue.logger)));
  return { app, close: () => api.close() };
}
