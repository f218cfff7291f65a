// What the gRPC client and the gateway agree on besides the messages themselves: the types of each method, the sizes of
// batches, and the trailers of a call that failed. proto/millrace/v1/queue.proto documents the protocol.
import type { QueueService } from './messages.generated.js';

/** The name of a method of the gRPC `QueueService`. */
export type QueueMethod = keyof QueueService;
/** The name of a method that answers with a stream of responses. */
export type StreamMethod = {
  [M in QueueMethod]: QueueService[M]['streams'] extends true ? M : never;
}[QueueMethod];
export type UnaryMethod = Exclude<QueueMethod, StreamMethod>;
export type QueueRequest<M extends QueueMethod> = QueueService[M]['request'];
export type QueueResponse<M extends QueueMethod> = QueueService[M]['response'];

/** The most tasks or ids that one request may hold. */
export const MAX_BATCH_ITEMS = 10_000;
/**
 * A message that holds several items is ended at about this many characters. Even at three bytes for each character, it
 * then fits the 4 MiB that gRPC clients accept by default.
 */
export const BATCH_LENGTH = 1024 * 1024;
/** How much larger than `maxValueBytes` a request may be, to leave room for everything besides its largest value. */
export const REQUEST_OVERHEAD_BYTES = 8 * 1024 * 1024;

/**
 * The names of the gRPC trailers that describe a failure. `code`, `path` and `cause` carry those fields of a
 * `MillraceError`. `leaving` says that the gateway is shutting down, so the client should call another.
 */
export const TRAILERS = {
  code: 'millrace-code',
  path: 'millrace-path-bin',
  cause: 'millrace-cause-bin',
  leaving: 'millrace-leaving',
} as const;

/** The name of the cause of an error that says that the gateway does not have the method. */
export const UNKNOWN_CALL = 'UnknownCall';

/** The value of the `leaving` trailer. An `unstarted` call had no effect, and an `interrupted` one may have had one. */
export type CallProgressAtShutdown = 'unstarted' | 'interrupted';
