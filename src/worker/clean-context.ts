import { AsyncResource } from 'node:async_hooks';
import { captureAsyncContext } from '../util/async-context.js';

/** The async context in which the package was loaded. No user's code runs directly in it, so none can change it. */
const PRISTINE = captureAsyncContext();

/**
 * Runs `work` without the `AsyncLocalStorage` values of its caller. Each call gets a new async resource, so values
 * that `work` sets with `enterWith` reach neither the caller nor a later call.
 */
export function inCleanContext<T>(work: () => T): T {
  return PRISTINE.runInAsyncScope(newResource).runInAsyncScope(work);
}

function newResource(): AsyncResource {
  return new AsyncResource('millrace');
}
