import { join } from 'node:path';
import { task } from 'millrace';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { folderWith, millrace, stdoutOf } from '../cli/processes.js';
import { openQueue } from '../support/modes.js';
import { range } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

const ROWS = 1_000_000;
// Less than the rows take, let alone their tasks.
const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=96' };

test('a million rows go through push --each --wait, in order, within a small heap', async () => {
  const { url } = await ownRedis();
  const next = task({
    name: 'next',
    input: z.object({ n: z.int(), note: z.string() }),
    run: ({ n }) => n + 1,
  });
  await openQueue({ url, tasks: [next], concurrency: 100 });
  const folder = folderWith({
    'rows.csv': `n,note\n${range(ROWS)
      .map((n) => `${n},${'x'.repeat(100)}\n`)
      .join('')}`,
  });
  const results = await stdoutOf(
    millrace(
      ['push', 'next', '--each', join(folder, 'rows.csv'), '--id-field', 'n', '--wait', '--redis', url],
      {
        env: SMALL_HEAP,
      },
    ),
  );
  expect(
    results ===
      range(ROWS)
        .map((n) => `${n + 1}\n`)
        .join(''),
  ).toBe(true);
});

test('as many go through a stream', async () => {
  const cwd = folderWith({ 'net.yaml': 'name: net\nnodes:\n  n: { map: "${item.n}" }' });
  const stdin = range(ROWS)
    .map((n) => `{"n":${n},"note":"${'x'.repeat(100)}"}\n`)
    .join('');
  const results = await stdoutOf(millrace(['stream', 'run', 'net.yaml'], { cwd, stdin, env: SMALL_HEAP }));
  expect(
    results ===
      range(ROWS)
        .map((n) => `${n}\n`)
        .join(''),
  ).toBe(true);
});
