import { DataLossDetector } from '../api/data-loss.js';
import { RememberedDeclarations } from '../api/declarations.js';
import type { Backend } from '../model/backend.js';
import { defaultLogger } from '../util/logger.js';
import type { RemoteBackend } from './backend.js';

const CHECK_EVERY_MS = 5000;

/**
 * Wraps a client's backend so that it declares its flows and schedules again if the store behind the gateways loses its
 * data. A gateway cannot do that for the client, because a gateway holds no state. The client starts to check for a
 * loss only once it has declared something.
 */
export function withDataLossRecovery(remote: RemoteBackend): RemoteBackend {
  const declarations = new RememberedDeclarations(remote, defaultLogger);
  // A failure to read the epoch is ignored. A gateway of release 0.1.0 does not have that call, and after any other
  // failure the timer asks again.
  const detector = new DataLossDetector(
    () => remote.epoch().catch(() => undefined),
    declarations,
    defaultLogger,
  );
  let timer: NodeJS.Timeout | undefined;
  let isClosed = false;
  const startWatching = (): void => {
    if (timer || isClosed) return;
    timer = setInterval(() => detector.checkSoon(), CHECK_EVERY_MS).unref();
    detector.checkSoon();
  };
  const watchAfter = <T>(declaring: Promise<T>): Promise<T> =>
    declaring.then((declared) => {
      startWatching();
      return declared;
    });
  const remembering: Backend = declarations.backend;
  return {
    ...remote,
    ...remembering,
    publish: (source) => watchAfter(remembering.publish(source)),
    schedule: (spec) => watchAfter(remembering.schedule(spec)),
    close(graceMs) {
      isClosed = true;
      clearInterval(timer);
      detector.close();
      return remote.close(graceMs);
    },
  };
}
