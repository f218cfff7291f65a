import { context, propagation, SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { task } from 'millrace';
import { afterAll, beforeEach, expect, test } from 'vitest';
import { runFlow } from '../support/flows.js';
import { inEveryMode } from '../support/modes.js';
import { echo, results } from '../support/tasks.js';

const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
const tracer = trace.getTracer('test');
beforeEach(() => exporter.reset());
afterAll(() => [trace, context, propagation].forEach((api) => api.disable()));

/** Each finished span as the names from its root down to it. */
function lineages() {
  const spans = exporter.getFinishedSpans();
  const lineage = (span: (typeof spans)[number]): string => {
    const parent = spans.find((other) => other.spanContext().spanId === span.parentSpanContext?.spanId);
    return parent ? `${lineage(parent)} > ${span.name}` : span.name;
  };
  return spans.map(lineage).sort();
}

function inRequest(work: () => Promise<unknown>) {
  return tracer.startActiveSpan('request', (span) => work().finally(() => span.end()));
}

inEveryMode((open) => {
  test('each durable step is one span, also across a resume', async () => {
    const durable = task({
      name: 'durable',
      async run(_, ctx) {
        await ctx.step('load', () => tracer.startSpan('query').end());
        await ctx.sleep('nap', 50);
        await ctx.step('fail', () => Promise.reject(new Error('no'))).catch(() => {});
        return ctx.run(echo, 1);
      },
    });
    const { queue } = await open({ tasks: [durable, echo] });
    await queue.run(durable);
    const attempt = 'push durable > process durable';
    const within = lineages().filter((lineage) => lineage.startsWith(`${attempt} > `));
    expect(within.map((lineage) => lineage.slice(attempt.length + 3))).toEqual([
      'push echo',
      'push echo > process echo',
      'run echo',
      'sleep nap',
      'step fail',
      'step load',
      'step load > query',
    ]);
    const failed = exporter.getFinishedSpans().filter(({ status }) => status.code === SpanStatusCode.ERROR);
    expect(failed.map(({ name }) => name)).toEqual(['step fail']);
  });

  test("the producer's trace reaches each attempt, the handler's own spans and its children", async () => {
    const outer = task({
      name: 'outer',
      retry: { attempts: 2, delay: 0 },
      async run(_, ctx) {
        if (ctx.attempt === 1) throw new Error('once');
        tracer.startSpan('query').end();
        return (await ctx.push(echo, 1)).result();
      },
    });
    const { queue } = await open({ tasks: [outer, echo] });
    await inRequest(() => queue.run(outer));
    const attempt = 'request > push outer > process outer';
    expect(lineages()).toEqual([
      'request',
      'request > push outer',
      attempt,
      attempt,
      `${attempt} > push echo`,
      `${attempt} > push echo > process echo`,
      `${attempt} > query`,
    ]);
    const attempts = exporter.getFinishedSpans().filter(({ name }) => name === 'process outer');
    expect(attempts.map(({ status }) => status.code)).toEqual([SpanStatusCode.ERROR, SpanStatusCode.UNSET]);
  });

  test("the spans of a run's nodes nest under its own, also in sub-flows and after a timer", async () => {
    const { queue } = await open({ tasks: [echo] });
    const nodes = {
      first: { task: 'echo' },
      nap: { sleep: 1, needs: 'first' },
      sub: { needs: 'nap', flow: { nodes: { inner: { task: 'echo' } } } },
    };
    await inRequest(() => runFlow(queue, { nodes }, 1));
    const run = 'request > push f > run f';
    expect(lineages()).toEqual([
      'request',
      'request > push f',
      run,
      `${run} > process echo`,
      `${run} > process echo`,
    ]);
  });

  test("a node's span names the node, its item and its run", async () => {
    const { queue } = await open({ tasks: [echo] });
    await runFlow(queue, { nodes: { pages: { task: 'echo', each: ['a'] } } }, 1, { id: 'r' });
    expect(exporter.getFinishedSpans().find(({ name }) => name === 'process echo')!.attributes).toMatchObject(
      {
        'millrace.run.id': 'r',
        'millrace.node.name': 'pages',
        'millrace.node.index': 0,
      },
    );
  });

  test('tasks that share a pack keep their own traces', async () => {
    const traceId = task({ name: 'traceId', run: () => trace.getActiveSpan()?.spanContext().traceId });
    const { queue } = await open({ tasks: [traceId] });
    const same = () =>
      inRequest(async () => {
        const mine = trace.getActiveSpan()?.spanContext().traceId;
        expect(await results(await queue.pushMany(traceId, [1, 2]))).toEqual([mine, mine]);
      });
    await Promise.all([same(), same()]);
  });
});
