// OpenTelemetry spans for pushing and for processing tasks. The trace context travels in a task's metadata, as
// `traceparent`, so it passes through gRPC and Redis and reaches workers in other languages with no extra work.
import {
  context,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  SpanStatusCode,
  trace,
  type Context,
  type Span,
} from '@opentelemetry/api';
import type { PushSpec } from './backend.js';
import { describeThrown } from './failure.js';
import type { Metadata, ThrownError } from './record.js';
import type { StepRecord } from './steps.js';

/** The global key under which the OpenTelemetry API keeps whatever an SDK has registered. */
const OTEL_GLOBAL = Symbol.for('opentelemetry.js.api.1');

/** Tests whether the application has set up an OpenTelemetry SDK. If not, callers skip the rest of this file. */
export function isTracing(): boolean {
  return (globalThis as { [OTEL_GLOBAL]?: { trace?: unknown } })[OTEL_GLOBAL]?.trace !== undefined;
}

interface TracedTask {
  readonly id: string;
  readonly type: string;
  readonly metadata?: Metadata;
  readonly parent?: string;
  /** For the task of a node, the key of its job in the run `parent`, as `j<frame>.<index>.<node>`. */
  readonly job?: string;
}

function startSpan(operation: string, kind: SpanKind, { id, type }: TracedTask, parent: Context): Span {
  const attributes = {
    'messaging.system': 'millrace',
    'messaging.operation.name': operation,
    'messaging.destination.name': type,
    'messaging.message.id': id,
  };
  return trace.getTracer('millrace').startSpan(`${operation} ${type}`, { kind, attributes }, parent);
}

/** Ends a span, and marks it as failed if there is an `error`. */
export function endSpan(span: Span, error?: ThrownError, endTime?: number): void {
  if (error) {
    span.recordException(error);
    span.setStatus({ code: SpanStatusCode.ERROR, message: error.message });
  }
  span.end(endTime);
}

/** Returns the metadata, such as `traceparent`, that makes a task's spans children of `span`. */
function carrierOf(span: Span, parent: Context): Metadata {
  const carrier: Record<string, string> = {};
  propagation.inject(trace.setSpan(parent, span), carrier);
  return carrier;
}

/** Calls `send` within a producer span. `send` gets copies of the specs whose metadata names that span as parent. */
export async function tracePush<T>(
  specs: readonly PushSpec[],
  send: (specs: PushSpec[]) => Promise<T>,
): Promise<T> {
  const [first] = specs;
  if (!first) return send([]);
  // A trace that the caller has named in the metadata takes precedence over the trace that is active.
  const parent = propagation.extract(context.active(), first.settings?.metadata ?? {});
  const span = startSpan('push', SpanKind.PRODUCER, first, parent);
  if (specs.length > 1) span.setAttribute('messaging.batch.message_count', specs.length);
  const carrier = carrierOf(span, parent);
  try {
    const result = await send(
      specs.map((spec) => ({
        ...spec,
        settings: { ...spec.settings, metadata: { ...spec.settings?.metadata, ...carrier } },
      })),
    );
    endSpan(span);
    return result;
  } catch (error) {
    endSpan(span, describeThrown(error));
    throw error;
  }
}

/**
 * Starts the span of a durable step under the span of its attempt, now or at `startTime`. The caller must end `span`.
 * `within` runs a function with that span active.
 */
export function startStepSpan(
  attempt: Span,
  { kind, name, occurrence }: Pick<StepRecord, 'kind' | 'name' | 'occurrence'>,
  startTime?: number,
): { span: Span; within(work: () => void): void } {
  const attributes = {
    'millrace.step.kind': kind,
    'millrace.step.name': name,
    'millrace.step.occurrence': occurrence,
  };
  const parent = trace.setSpan(ROOT_CONTEXT, attempt);
  const span = trace.getTracer('millrace').startSpan(`${kind} ${name}`, { attributes, startTime }, parent);
  return { span, within: (work) => context.with(trace.setSpan(context.active(), span), work) };
}

/**
 * Starts a consumer span in the trace of the task's push. The caller must end `span`. `within` runs a function with
 * that span active, and `carrier` returns the metadata that puts further tasks under it.
 */
export function startTaskSpan(
  operation: string,
  task: TracedTask,
): { span: Span; within<T>(work: () => T): T; carrier(): Metadata } {
  const parent = propagation.extract(ROOT_CONTEXT, task.metadata ?? {});
  const span = startSpan(operation, SpanKind.CONSUMER, task, parent);
  if (task.job !== undefined) {
    const [, index, node] = task.job.split('.');
    span.setAttributes({ 'millrace.run.id': task.parent, 'millrace.node.name': node });
    if (Number(index) >= 0) span.setAttribute('millrace.node.index', Number(index));
  }
  return {
    span,
    within: (work) => context.with(trace.setSpan(parent, span), work),
    carrier: () => carrierOf(span, parent),
  };
}
