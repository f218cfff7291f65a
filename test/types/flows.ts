// Compile-time tests of `flow()`, its builder and `step()`. types.test.ts compiles this file, and nothing runs it.
import { createQueue, flow, step, task, type InputOf, type OutputOf, type Ref } from 'millrace';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

type Counts = Record<string, number>;

const listFiles = task({ name: 'files.list', run: ({ dir }: { dir: string }) => [dir] });
const countWords = task({
  name: 'words.count',
  run: ({ file }: { file: string }): Counts => ({ [file]: 1 }),
});
const mergeCounts = task({
  name: 'words.merge',
  run: (all: Counts[]) => ({ words: all.length, at: new Date() }),
});
const double = task({ name: 'double', run: (n: number) => n * 2 });
const label = task({ name: 'label', run: (n: number) => `#${n}` });
const cleanup = task({ name: 'cleanup', run() {} });

const report = flow({ name: 'report', input: z.object({ dir: z.string() }) }, (f) => {
  const files = f.task('files', listFiles, { dir: f.input.dir });
  const counts = f.each('counts', files, countWords, (file) => ({ file }), { concurrency: 8 });
  return f.task('total', mergeCounts, counts);
});

const input = z.object({ n: z.number().default(1), note: z.string().optional() });
const nested = flow({ name: 'nested', input }, (f) => {
  expectTypeOf(f.input.n).toEqualTypeOf<Ref<number>>();
  const total = f.task('report', report, { dir: `/data/${f.input.n}` });
  const approval = f.wait<{ ok: boolean }>('approval', 'approve', { needs: [total], timeout: '1d' });
  const labels = f.each('labels', [1, 2], label, (n) => n, { when: approval.ok });
  f.task('cleanup', cleanup, undefined, { needs: [f.sleep('pause', f.input.n)], rule: 'all_done' });
  return { words: total.words, first: labels[0], count: labels.length, note: f.input.note };
});

flow({ name: 'wrong', input }, (f) => {
  const files = f.task('files', listFiles, { dir: '.' });
  // @ts-expect-error A number is not a folder.
  f.task('a', listFiles, { dir: f.input.n });
  // @ts-expect-error The note may be absent.
  f.task('b', listFiles, { dir: f.input.note });
  // @ts-expect-error The folder is missing.
  f.task('c', listFiles, {});
  // @ts-expect-error The input is required.
  f.task('d', double);
  // @ts-expect-error The input has no such key.
  f.task('e', double, f.input.m);
  // @ts-expect-error Names of files are not counts.
  f.task('f', mergeCounts, files);
  // @ts-expect-error A number is not a list.
  f.each('g', f.input.n, double, () => 1);
  // @ts-expect-error The items are text.
  f.each('h', files, double, (file) => file);
  // @ts-expect-error The fallback gives another type.
  f.task('i', double, 1, { fallback: [label] });
  // @ts-expect-error The fallback takes another input.
  f.task('j', double, 1, { fallback: [task({ name: 'length', run: (text: string) => text.length })] });
  // @ts-expect-error A reference is not its value.
  f.task('k', double, f.input.n + 1);
  // @ts-expect-error A sub-flow's input is checked too.
  f.task('l', report, { dir: 1 });
  f.task('m', double, 1, { fallback: [double, task({ name: 'zero', run: () => 0 })] });
});

const fromData = flow({
  name: 'data',
  input: z.number(),
  nodes: { a: { task: double }, b: { flow: report } },
});
// @ts-expect-error No such key.
flow({ name: 'misspelt', nodes: { a: { taks: double } } });
// @ts-expect-error No such rule.
flow({ name: 'misspelt', nodes: { a: { rule: 'all' } } });

const queue = await createQueue({ tasks: [report, nested, fromData] });
expectTypeOf(await queue.run('report', { dir: '.' })).toEqualTypeOf<{ words: number; at: string }>();
expectTypeOf(await queue.run(nested, {})).toEqualTypeOf<{
  words: number;
  first: string;
  count: number;
  note: string | undefined;
}>();
expectTypeOf(await queue.run('data', 1)).toEqualTypeOf<unknown>();
// @ts-expect-error The input is a number.
await queue.run(fromData, '1');

export const draft = step({
  name: 'draft',
  prep: (state: { drafts: string[] }, topic: string) => ({
    topic,
    round: state.drafts.length,
    at: new Date(),
  }),
  async exec(prepared) {
    expectTypeOf(prepared).toEqualTypeOf<{ topic: string; round: number; at: string }>();
    return { text: prepared.topic };
  },
  fallback: (_, { topic }) => ({ text: topic }),
  post(state, { round }, result) {
    expectTypeOf(state).toEqualTypeOf<{ drafts: string[] }>();
    expectTypeOf(result).toEqualTypeOf<{ text: string }>();
    return round < 2 ? 'again' : undefined;
  },
});
expectTypeOf<InputOf<typeof draft>>().toEqualTypeOf<string>();
expectTypeOf<OutputOf<typeof draft>>().toEqualTypeOf<{ text: string }>();

export const unprepared = step({ name: 'unprepared', exec: (n: number) => n > 0 });
expectTypeOf<InputOf<typeof unprepared>>().toEqualTypeOf<number>();
expectTypeOf<OutputOf<typeof unprepared>>().toEqualTypeOf<boolean>();

// @ts-expect-error The fallback gives another type.
step({ name: 'wrong', exec: () => 1, fallback: () => 'one' });
// @ts-expect-error An action is text.
step({ name: 'wrong', post: () => 1 });
// @ts-expect-error exec takes what prep gives.
step({ name: 'wrong', prep: () => 1, exec: (text: string) => text });

export const tolerant = flow({ name: 'tolerant', input: z.array(z.number()) }, (f) => {
  const results = f.each('all', f.input, double, (n) => n, { continueOnError: true });
  // @ts-expect-error Each item gives a result, and not the task's output.
  f.task('wrong', double, results[0]);
  f.fail('stop', `Stopped ${f.run.id}`, { needs: [results], rule: 'any_failed' });
  // @ts-expect-error A node that fails is not retried.
  f.fail('again', 'No', { retry: 2 });
  return { results, tick: f.run.scheduledAt };
});
expectTypeOf<OutputOf<typeof tolerant>['tick']>().toEqualTypeOf<number | undefined>();
expectTypeOf<
  Extract<OutputOf<typeof tolerant>['results'][0], { ok: true }>['output']
>().toEqualTypeOf<number>();
