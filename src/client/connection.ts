import '../util/require-in-bundles.js';
import {
  Client,
  connectivityState,
  credentials,
  Metadata,
  status,
  type ChannelOptions,
  type ServiceError,
  type StatusObject,
} from '@grpc/grpc-js';
import { ignore, MillraceError } from '../model/errors.js';
import { deferred } from '../util/async.js';
import { loadService, QUEUE_SERVICE } from '../wire/descriptors.js';
import { fromRefusal } from '../wire/errors.js';
import type * as wire from '../wire/messages.generated.js';
import { FILES } from '../wire/millrace.generated.js';
import { TRAILERS, UNKNOWN_CALL, type QueueMethod } from '../wire/protocol.js';
import type { ClientSettings, TlsSettings } from './options.js';
import { findTlsMismatch, expectedIdentity, type TlsMismatch } from './tls.js';

const METHODS = loadService(FILES, QUEUE_SERVICE);

/** The least time between two probes for a TLS mismatch. */
const PROBE_EVERY_MS = 1000;

const CHANNEL_OPTIONS: ChannelOptions = {
  // Answers have no size limit here. The gateway's own limits bound them, and may be higher than this client's.
  'grpc.max_receive_message_length': -1,
  // With these two, a frozen gateway is noticed within 5 s, which leaves a call enough time to try another gateway.
  'grpc.keepalive_time_ms': 2000,
  'grpc.keepalive_timeout_ms': 3000,
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 500,
  'grpc.dns_min_time_between_resolutions_ms': 500,
  'grpc.service_config_disable_resolution': 1,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.enable_http_proxy': 0,
  'grpc.enable_channelz': 0,
};

/** Says that a call ended because its gateway went away, and not because anything was wrong with the call. */
export interface GatewayLoss {
  /** A clause for an error message, such as "it is shutting down". */
  readonly reason: string;
  /** Whether the call may have taken effect before the gateway went away. */
  readonly mayHaveRun: boolean;
}

/** One gRPC call to one gateway. */
export interface GrpcCall {
  /**
   * Resolves after the last response: with undefined if the call succeeded, with an error if the gateway refused it, or
   * with a loss if the gateway went away. It never rejects.
   */
  readonly ended: Promise<MillraceError | GatewayLoss | undefined>;
  cancel(): void;
}

/** Takes one response. If it returns a promise, a stream's further responses are held back until that resolves. */
export type ResponseReceiver<Message> = (response: Message) => Promise<void> | void;

/**
 * The gRPC channel to one gateway. It makes single calls, with no retries and no time limits, and translates their
 * statuses. This is the only module of the client that imports gRPC, so that gRPC can be loaded on demand.
 */
export class GatewayConnection {
  readonly address: string;
  readonly #tls: TlsSettings | undefined;
  readonly #onChange: () => void;
  readonly #headers = new Metadata();
  readonly #closing = new AbortController();
  #client: Client;
  #openCalls = 0;
  #tlsMismatch: TlsMismatch | undefined;
  #nextProbeAt = 0;

  /** `onChange` is called whenever the channel's connectivity changes. */
  constructor(address: string, { token, tls }: ClientSettings, onChange: () => void) {
    this.address = address;
    this.#tls = tls;
    this.#onChange = onChange;
    if (token) this.#headers.set('authorization', `Bearer ${token}`);
    this.#client = this.#openChannel();
  }

  /** Replaces the channel with a new one, unless it has open calls. Their pings show whether it is still alive. */
  renew(): void {
    if (this.#openCalls > 0) return;
    this.#client.close();
    this.#client = this.#openChannel();
  }

  /** Returns whether the channel is connected. If it is not, this starts connecting. */
  tryConnect(): boolean {
    return this.#client.getChannel().getConnectivityState(true) === connectivityState.READY;
  }

  /** Whether the latest try to connect has failed. */
  get isRefused(): boolean {
    return this.#client.getChannel().getConnectivityState(false) === connectivityState.TRANSIENT_FAILURE;
  }

  /**
   * Returns how the client's TLS settings conflict with the gateway's, as far as the latest probe has found. While the
   * channel cannot connect, calling this also starts a new probe from time to time.
   */
  tlsMismatch(): TlsMismatch | undefined {
    if (!this.isRefused) return undefined;
    if (performance.now() >= this.#nextProbeAt) {
      this.#nextProbeAt = Infinity;
      void findTlsMismatch(this.address, this.#tls, this.#closing.signal).then((found) => {
        this.#tlsMismatch = found;
        this.#nextProbeAt = performance.now() + PROBE_EVERY_MS;
      });
    }
    return this.#tlsMismatch;
  }

  start<Message>(method: QueueMethod, request: object, receive: ResponseReceiver<Message>): GrpcCall {
    const { path, requestSerialize, responseDeserialize, responseStream } = METHODS[method]!;
    const decode = responseDeserialize as (bytes: Buffer) => Message;
    const { promise: ended, resolve } = deferred<MillraceError | GatewayLoss | undefined>();
    this.#openCalls++;
    void ended.then(() => this.#openCalls--);
    if (!responseStream) {
      const answer = (error: ServiceError | null, response?: Message): void => {
        if (!error) void receive(response!);
        resolve(error ? this.#toFailure(error) : undefined);
      };
      const call = this.#client.makeUnaryRequest(
        path,
        requestSerialize,
        decode,
        request,
        this.#headers,
        answer,
      );
      return { ended, cancel: () => call.cancel() };
    }
    const stream = this.#client.makeServerStreamRequest(
      path,
      requestSerialize,
      decode,
      request,
      this.#headers,
    );
    const deliver = (response: Message): void => {
      const readyForMore = receive(response);
      if (!readyForMore) return;
      stream.pause();
      void readyForMore.then(() => stream.resume());
    };
    stream.on('data', deliver).on('error', ignore);
    stream.on('status', (final: StatusObject) => {
      // The status can arrive while responses are still buffered. Reading them here emits them as `data` first.
      while (stream.read() !== null);
      resolve(final.code === status.OK ? undefined : this.#toFailure(final));
    });
    return { ended, cancel: () => stream.cancel() };
  }

  close(): void {
    this.#closing.abort();
    this.#client.close();
  }

  #openChannel(): Client {
    const client = createGrpcClient(this.address, this.#tls);
    const channel = client.getChannel();
    const watchState = (): void => {
      const state = channel.getConnectivityState(false);
      if (state !== connectivityState.SHUTDOWN) channel.watchConnectivityState(state, Infinity, watchState);
      if (state === connectivityState.READY) this.#tlsMismatch = undefined;
      this.#onChange();
    };
    watchState();
    return client;
  }

  /**
   * Translates the status of a failed call. A status without Millrace's trailers comes from gRPC itself or from a
   * proxy, and counts as a lost gateway unless it is one of the few that are known to mean something else.
   */
  #toFailure({ code, details, metadata }: StatusObject): MillraceError | GatewayLoss {
    const trailer = (name: string): string | undefined => metadata.get(name)[0]?.toString();
    const leaving = trailer(TRAILERS.leaving);
    if (leaving) return { reason: 'it is shutting down', mayHaveRun: leaving !== 'unstarted' };
    const millraceCode = trailer(TRAILERS.code);
    if (millraceCode) {
      const cause = JSON.parse(trailer(TRAILERS.cause) ?? 'null') as wire.Cause | null;
      return fromRefusal({ code: millraceCode, message: details, path: trailer(TRAILERS.path), cause });
    }
    const gateway = `The gateway at ${this.address}`;
    switch (code) {
      case status.RESOURCE_EXHAUSTED:
        if (!details.includes('larger than max')) break;
        return new MillraceError(
          'TOO_LARGE',
          `${gateway} takes no value this large. Raise its maxValueBytes.`,
        );
      case status.UNIMPLEMENTED:
        return new MillraceError(
          'UNAVAILABLE',
          `${gateway} does not know this call. Check the address and version.`,
          { cause: Object.assign(new Error(details), { name: UNKNOWN_CALL }) },
        );
      case status.UNAUTHENTICATED:
        return new MillraceError('UNAUTHENTICATED', `${gateway} asks for credentials: ${details}`);
      case status.PERMISSION_DENIED:
        return new MillraceError('PERMISSION_DENIED', `${gateway} denied the call: ${details}`);
    }
    return { reason: 'the connection was lost', mayHaveRun: true };
  }
}

function createGrpcClient(address: string, tls: TlsSettings | undefined): Client {
  const target = `dns:${address}`;
  if (!tls) return new Client(target, credentials.createInsecure(), CHANNEL_OPTIONS);
  const { servername, checkServerIdentity } = expectedIdentity(address, tls);
  return new Client(target, credentials.createSsl(tls.ca, tls.key, tls.cert, { checkServerIdentity }), {
    ...CHANNEL_OPTIONS,
    'grpc.ssl_target_name_override': servername,
  });
}
