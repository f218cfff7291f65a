import { join } from 'node:path';
import { createClient } from 'millrace/client';
import { expect, onTestFinished, test } from 'vitest';
import { folderWith, ROOT, serve, start, startProgram } from '../cli/processes.js';
import { makeCertificates } from '../support/certificates.js';
import { openQueue } from '../support/modes.js';
import { freePort } from '../support/ports.js';
import { range, reaches, refusal, results } from '../support/tasks.js';
import { ownRedis } from '../support/use-redis.js';

const TASKS = join(ROOT, 'test/fixtures/fleet-tasks.ts');

function script(code: string, env?: Record<string, string>) {
  const source = `import { createQueue, task } from 'millrace';\n${code}`;
  return startProgram(process.execPath, ['--input-type=module', '-e', source], { env }).ended;
}

test('a worker is killed in mid-task, and either gateway still gives every result', async () => {
  const { url } = await ownRedis();
  const [gateways, workers] = await Promise.all([
    Promise.all(range(2).map(() => serve(['gateway', '--redis', url, '--listen', '127.0.0.1:0']))),
    Promise.all(
      range(3).map(() => serve(['worker', TASKS, '--redis', url, '--lease', '2s', '--concurrency', '4'])),
    ),
  ]);
  const [one, other] = gateways.map(({ gateway }) => createClient({ address: gateway }));
  onTestFinished(async () => void (await Promise.all([one.close(), other.close()])));

  const inputs = ['quick', ...range(40)];
  const handles = await one.pushMany('work', inputs);
  const outputs = Promise.all([results(handles), Promise.all(handles.map(({ id }) => other.result(id)))]);
  const victim = workers[0].child;
  const onVictim = async () =>
    (await one.list({ state: 'running' })).items.filter(({ progress }) => progress === victim.pid);
  await expect.poll(async () => (await onVictim()).length).toBe(4);
  const interrupted = await onVictim();
  victim.kill('SIGKILL');
  await other.kv.set('released', true);

  expect(await outputs).toEqual([inputs, inputs]);
  for (const { id } of interrupted)
    expect(await other.get(id)).toMatchObject({ attempts: 1, redeliveries: 1 });
  expect((await other.get(handles[0].id))?.history).toHaveLength(1);
  expect(await other.stats()).toMatchObject({ succeeded: 41, failed: 0 });
});

test('a task that kills its process fails, and those that shared its worker succeed', async () => {
  const { url } = await ownRedis();
  const queue = await openQueue({ url });
  const [before, poison, ...after] = await queue.pushMany('work', [0, 'poison', 1, 2]);
  let deaths = 0;
  let supervising = true;
  const supervise = async () => {
    while (supervising) {
      const worker = start(['worker', TASKS, '--redis', url, '--lease', '1s']);
      // Hooks run last first, so this one runs before the one that kills the worker.
      onTestFinished(() => void (supervising = false));
      await worker.ended;
      // Until then the others are still running whenever it strikes.
      if (supervising && ++deaths === 2) await queue.kv.set('released', true);
    }
  };
  void supervise();

  expect((await refusal(poison.result())).message).toContain('Its worker was lost 4 times');
  expect(await results([before, ...after])).toEqual([0, 1, 2]);
  await reaches(queue, poison.id, 'failed');
  expect(await queue.get(before.id)).toMatchObject({
    attempts: 1,
    redeliveries: expect.toSatisfy((n) => n >= 1),
  });
  expect(deaths).toBe(4);
});

test('with no Redis, a push is UNAVAILABLE, close returns and the process exits', async () => {
  const port = await freePort();
  const { code, stdout, stderr } = await script(`
    const queue = await createQueue({ url: 'redis://:hunter2@127.0.0.1:${port}', tasks: [task({ name: 'a', run() {} })] });
    const start = Date.now();
    const error = await queue.run('a').catch((error) => error);
    console.log(JSON.stringify({ code: error.code, message: error.message, inTime: Date.now() - start < 10_000 }));
    await queue.close();`);
  expect([code, JSON.parse(stdout)]).toEqual([
    0,
    { code: 'UNAVAILABLE', message: expect.stringContaining(`127.0.0.1:${port}`), inTime: true },
  ]);
  expect(stdout + stderr).not.toContain('hunter2');
});

test('after close the process exits, whatever was still waiting', async () => {
  const { url } = await ownRedis();
  const outcomes = await Promise.all(
    [{}, { url }].map((options) =>
      script(`
        const stuck = task({ name: 'stuck', timeout: '1h', rateLimit: { max: 1, per: '1h' }, run: () => new Promise(() => {}) });
        const queue = await createQueue({ ...${JSON.stringify(options)}, tasks: [stuck] });
        await queue.schedule('s', { every: '1h', task: stuck });
        const [first, second] = await queue.pushMany(stuck, [1, 2]);
        const waiting = second.result({ timeout: '1h' }).catch((error) => console.log(error.code));
        for await (const { state } of queue.watch({ id: first.id })) if (state === 'running') break;
        queue.watch();
        await queue.close({ grace: 10 });`),
    ),
  );
  const stderrs = [expect.stringMatching(/^millrace: A local queue has closed with 2 unfinished.*\n$/), ''];
  expect(outcomes).toEqual(stderrs.map((stderr) => ({ code: 0, stdout: 'CLOSED\n', stderr })));
});

test('rediss:// speaks TLS, and checks the certificate', async () => {
  const { ca, cert, key } = await makeCertificates();
  const folder = folderWith({ 'ca.pem': ca });
  const port = await freePort();
  await ownRedis({
    files: { 'cert.pem': cert, 'key.pem': key },
    config: [`tls-port ${port}`, 'tls-cert-file cert.pem', 'tls-key-file key.pem', 'tls-auth-clients no'],
  });
  const code = `
    const queue = await createQueue({ url: 'rediss://127.0.0.1:${port}', tasks: [task({ name: 'a', run: () => 'secure' })] });
    console.log(await queue.run('a').catch((error) => error.message));
    await queue.close();`;
  const [trusting, wary] = await Promise.all([
    script(code, { NODE_EXTRA_CA_CERTS: join(folder, 'ca.pem') }),
    script(code),
  ]);
  expect(trusting.stdout).toBe('secure\n');
  expect(wary).toMatchObject({ code: 1, stderr: expect.stringContaining('certificate that is not trusted') });
});
