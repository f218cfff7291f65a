import { AsyncResource } from 'node:async_hooks';

/**
 * Returns a resource in whose scope code sees the `AsyncLocalStorage` values of this moment. It is reported as
 * destroyed at once, which leaves it usable, because Jest would list a long-lived resource as an open handle.
 */
export function captureAsyncContext(): AsyncResource {
  const resource = new AsyncResource('millrace', { requireManualDestroy: true });
  // Under Bun this call returns nothing, so it cannot be chained.
  resource.emitDestroy();
  return resource;
}
