import type { PushSpec } from '../../model/backend.js';
import type { Metadata } from '../../model/record.js';
import { withoutUndefined } from '../../util/collections.js';

const TRACEPARENT = /^[\da-f]{2}-[\da-f]{32}-[\da-f]{16}-[\da-f]{2}$/;
const MAX_TRACESTATE_LENGTH = 512;

/**
 * Copies the W3C Trace Context headers of a gRPC or HTTP call into a push's metadata, so that the task joins the
 * caller's trace. The push is returned unchanged if its metadata already has a `traceparent`, or if that header is
 * missing or malformed. A `tracestate` that is too long is left out.
 */
export function withTraceHeaders(header: (name: string) => string | undefined, spec: PushSpec): PushSpec {
  const traceparent = header('traceparent');
  const metadata = spec.settings?.metadata;
  if (!traceparent || !TRACEPARENT.test(traceparent) || metadata?.traceparent !== undefined) return spec;
  const state = header('tracestate');
  const tracestate = state && state.length <= MAX_TRACESTATE_LENGTH ? state : undefined;
  const trace = withoutUndefined({ traceparent, tracestate }) as Metadata;
  return { ...spec, settings: { ...spec.settings, metadata: { ...metadata, ...trace } } };
}
