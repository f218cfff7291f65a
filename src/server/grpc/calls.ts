// Adapts the gateway's async handlers to the callback and stream interfaces of grpc-js. The handlers of the queue and
// worker services are all wrapped here, so this is the place for anything that applies to all their calls.

import { setMaxListeners } from 'node:events';
import type {
  handleServerStreamingCall,
  handleUnaryCall,
  Metadata,
  ServerUnaryCall,
  StatusObject,
} from '@grpc/grpc-js';
import { closedError, ignore, isMillraceError, MillraceError } from '../../model/errors.js';
import { Notifier } from '../../util/async.js';
import type { Logger } from '../../util/logger.js';
import { toCallerError } from '../service/caller-error.js';
import { headerOf } from './guard.js';
import { shutdownStatus, grpcStatusOf } from './status.js';

/** What a handler knows of its call, besides the request. */
export interface GrpcServerCall {
  /** A signal that aborts when the caller cancels, the call's deadline passes or the gateway shuts down. */
  readonly signal: AbortSignal;
  header(name: string): string | undefined;
  /** Returns the error to send to the caller. An unexpected error is logged and replaced by a general one. */
  toCallerError(error: unknown): MillraceError;
}

/** A call that is answered with a stream of responses. */
export interface GrpcServerStreamCall<Response> extends GrpcServerCall {
  /** Sends one response. Resolves once the stream can take another, or once `signal` has aborted. */
  send(response: Response): Promise<void>;
}

export type GrpcUnaryHandler<Request, Response> = (
  request: Request,
  call: GrpcServerCall,
) => Promise<Response>;
export type GrpcStreamHandler<Request, Response> = (
  request: Request,
  call: GrpcServerStreamCall<Response>,
) => Promise<void>;

// All calls share this abort reason, because an abort without a reason would capture a stack trace each time.
const CALL_ENDED = closedError();

/** Tracks the calls in progress, so that a shutdown can refuse new calls and wait for the open ones. */
export class GrpcCallTracker {
  readonly #logger: Logger;
  readonly #isQueueClosed: () => boolean;
  readonly #openCalls = new Set<AbortController>();
  readonly #callEnded = new Notifier();
  #draining = false;

  constructor(logger: Logger, isQueueClosed: () => boolean) {
    this.#logger = logger;
    this.#isQueueClosed = isQueueClosed;
  }

  /** Wraps the handler of a method that has one response. */
  unary<Request, Response>(
    method: string,
    handle: GrpcUnaryHandler<Request, Response>,
  ): handleUnaryCall<Request, Response> {
    return (call, respond) => {
      if (this.#isShuttingDown()) return respond(shutdownStatus('unstarted'));
      // The call must count as open until its response has been sent. grpc-js emits `cancelled` at that point, even
      // for a call that succeeded, so the listener that `#begin` adds is enough to end it.
      const { signal } = this.#begin(call);
      handle(call.request, this.#createCall(call.metadata, signal)).then(
        (response) => respond(null, response),
        (error: unknown) => respond(this.#failureStatus(error, method)),
      );
    };
  }

  /** Wraps the handler of a method that has a stream of responses. */
  stream<Request, Response>(
    method: string,
    handle: GrpcStreamHandler<Request, Response>,
  ): handleServerStreamingCall<Request, Response> {
    return (call) => {
      if (this.#isShuttingDown()) {
        call.emit('error', shutdownStatus('unstarted'));
        return;
      }
      const controller = this.#begin(call);
      const { signal } = controller;
      const writable = new Notifier();
      signal.addEventListener('abort', () => writable.notify());
      const send = async (response: Response): Promise<void> => {
        if (call.cancelled) return;
        call.write(response, () => writable.notify());
        if (!signal.aborted) await writable.wait();
      };
      void handle(call.request, { ...this.#createCall(call.metadata, signal), send })
        .then(
          () => call.end(),
          (error: unknown) => call.emit('error', this.#failureStatus(error, method)),
        )
        .catch(ignore)
        // A stream counts as ended once its handler has. Waiting for the last response to be sent would let a caller
        // that has stopped reading hold up a shutdown.
        .finally(() => this.#end(controller));
    };
  }

  /**
   * Refuses new calls and aborts the signals of the open ones. That interrupts waits and watches, which clients then
   * resume at another gateway. Resolves once the other calls have been answered too.
   */
  async drain(): Promise<void> {
    this.#draining = true;
    for (const controller of this.#openCalls) controller.abort(CALL_ENDED);
    while (this.#openCalls.size > 0) await this.#callEnded.wait();
  }

  #createCall(metadata: Metadata, signal: AbortSignal): GrpcServerCall {
    return { signal, header: (name) => headerOf(metadata, name), toCallerError: this.#toCallerError };
  }

  #isShuttingDown(): boolean {
    return this.#draining || this.#isQueueClosed();
  }

  #begin(call: Pick<ServerUnaryCall<unknown, unknown>, 'once'>): AbortController {
    const controller = new AbortController();
    // Each wait of a batch adds a listener to the signal, which would set off Node's warning about a leak.
    setMaxListeners(0, controller.signal);
    this.#openCalls.add(controller);
    call.once('cancelled', () => this.#end(controller));
    return controller;
  }

  #end(controller: AbortController): void {
    controller.abort(CALL_ENDED);
    this.#openCalls.delete(controller);
    this.#callEnded.notify();
  }

  #failureStatus(error: unknown, method: string): StatusObject {
    return isMillraceError(error, 'CLOSED')
      ? shutdownStatus('interrupted')
      : grpcStatusOf(this.#toCallerError(error), method);
  }

  readonly #toCallerError = (error: unknown): MillraceError => toCallerError(error, this.#logger);
}
