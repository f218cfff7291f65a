// Property tests of the flow machine. Each runs random flows (`random-flows.ts`) under a random order of events
// (`simulation.ts`). The expected results come from `interpreter.ts`. Set FLOW_SEED and FLOW_RUNS to try more flows.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { interpret } from './interpreter.js';
import { randomFlows, type Flows } from './random-flows.js';
import { RUN_INPUT, Simulation } from './simulation.js';

const settings = { seed: Number(process.env.FLOW_SEED ?? 1), numRuns: Number(process.env.FLOW_RUNS ?? 200) };
const [anyFlows, labelledFlows] = [false, true].map((labelled) => randomFlows({ labelled }));
const moments = fc.array(fc.nat(12), { minLength: 1, maxLength: 4 });

function expectInterpretedResult(run: Simulation, flows: Flows) {
  expect(run.result).toEqual(interpret(flows, RUN_INPUT));
}

async function started(flows: Flows, seed: number) {
  const run = new Simulation(flows, seed);
  await run.start();
  return run;
}

test('in any order of events, a run ends as the interpreter says', async () => {
  const finalStates = new Set<string>();
  const property = fc.asyncProperty(anyFlows, fc.nat(), async (flows, seed) => {
    const run = await started(flows, seed);
    await run.proceed();
    expectInterpretedResult(run, flows);
    finalStates.add(run.endEffect!.error ? 'failed' : 'succeeded');
  });
  await fc.assert(property, settings);
  expect(finalStates).toEqual(new Set(['failed', 'succeeded']));
});

test('timeouts, cancels and retries at any moment change no result and repeat no work', async () => {
  const property = fc.asyncProperty(labelledFlows, fc.nat(), moments, async (flows, seed, stops) => {
    const run = await started(flows, seed);
    for (const transitions of stops) {
      await run.proceed(transitions);
      if (run.endEffect && !run.endEffect.error) break;
      if (!run.endEffect) await run.cancel();
      await run.start();
    }
    await run.proceed();
    expectInterpretedResult(run, flows);
    expect(run.repeatedWork).toEqual([]);
  });
  await fc.assert(property, settings);
});

test('once its tasks are fixed, a retry ends a failed or cancelled run and repeats no work', async () => {
  const stop = fc.oneof(fc.nat(20), fc.constant(Infinity));
  const property = fc.asyncProperty(labelledFlows, fc.nat(), stop, async (flows, seed, transitions) => {
    const run = await started(flows, seed);
    await run.proceed(transitions);
    fc.pre(!run.endEffect || run.endEffect.error !== undefined);
    if (!run.endEffect) await run.cancel();
    run.fixed = true;
    await run.start();
    await run.proceed();
    // The run may still fail, by a signal that never comes or by an `each` over a value that is not a list.
    expect(run.endEffect!.error?.message ?? '').not.toContain('broken');
    expect(run.repeatedWork).toEqual([]);
  });
  await fc.assert(property, settings);
});

test('once its tasks are fixed, a retry from any node gives the result of a run in which none failed', async () => {
  const stop = fc.oneof(fc.nat(20), fc.constant(Infinity));
  const flowsThatFail = randomFlows({ forgives: false });
  const property = fc.asyncProperty(flowsThatFail, fc.nat(), stop, async (flows, seed, transitions) => {
    const run = await started(flows, seed);
    await run.proceed(transitions);
    fc.pre(!run.endEffect || run.endEffect.error !== undefined);
    if (!run.endEffect) await run.cancel();
    run.fixed = true;
    // A route keeps its state, so going back in it would change its result.
    const from = flows.main.start ? undefined : Object.keys(flows.main.nodes)[seed % 8];
    await run.start(from);
    await run.proceed();
    expect(run.result).toEqual(interpret(flows, RUN_INPUT, true));
  });
  await fc.assert(property, settings);
});
