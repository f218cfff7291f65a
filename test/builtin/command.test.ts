import { spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createQueue } from 'millrace';
import { command } from 'millrace/builtin';
import { createTestQueue, runTask } from 'millrace/testing';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';

const node = process.execPath;
const script = (code: string) => ({ program: node, args: ['-e', code] });
const refused = { state: 'failed', attempts: 1, error: { name: 'NonRetryableError' } };

afterEach(() => vi.unstubAllEnvs());

function folder() {
  const dir = realpathSync(mkdtempSync(join(tmpdir(), 'millrace-command-')));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  return dir;
}

/**
 * Whether the process is running. A zombie counts as dead, because a killed process whose parent is gone stays a
 * zombie until the system reaps it.
 */
function isAlive(pid: number) {
  const stat = `/proc/${pid}/stat`;
  if (existsSync('/proc/self')) return existsSync(stat) && !/\) Z /.test(readFileSync(stat, 'utf8'));
  return /^[^Z]/.test(spawnSync('ps', ['-o', 'stat=', '-p', `${pid}`], { encoding: 'utf8' }).stdout.trim());
}

describe('running', () => {
  test('passes arguments with no shell', async () => {
    const args = ['$HOME', '; ls', '*'];
    const { type, output } = await runTask(command({ allow: ['echo'] }), { program: 'echo', args });
    expect(type).toBe('command');
    expect(output).toEqual({ stdout: '$HOME ; ls *\n', stderr: '', truncated: false });
  });

  test('feeds stdin, also to a program that does not read it', async () => {
    const run = command({ allow: ['cat', 'true'] });
    expect((await runTask(run, { program: 'cat', stdin: 'héllo' })).output?.stdout).toBe('héllo');
    expect((await runTask(run, { program: 'cat' })).output?.stdout).toBe('');
    expect((await runTask(run, { program: 'true', stdin: 'x'.repeat(2e6) })).state).toBe('succeeded');
  });

  test('keeps the start of stdout and the end of stderr, in whole characters', async () => {
    const noisy = script(`const text = 'ab' + 'é'.repeat(1e6) + 'z'; console.log(text); console.error(text)`);
    const { output } = await runTask(command({ allow: [node], maxOutputBytes: 5 }), noisy);
    expect(output).toEqual({ stdout: 'abé', stderr: 'éz\n', truncated: true });
  });

  test('fails with the exit code and the tail of stderr, and is retried', async () => {
    const failing = script(`console.error('.'.repeat(9000) + 'disk is full'); process.exitCode = 3`);
    const record = await runTask(command({ allow: [node], retry: 2 }), failing);
    expect(record).toMatchObject({ state: 'failed', attempts: 2 });
    expect(record.error?.message).toMatch(/exited with code 3: \.+disk is full$/);
  });

  test('names the signal that ended a program, and a program that is missing', async () => {
    const run = command({ allow: [node, 'millrace-absent'] });
    const killed = await runTask(run, script(`process.kill(process.pid, 'SIGKILL')`));
    expect(killed.error?.message).toContain('was ended by SIGKILL');
    expect((await runTask(run, { program: 'millrace-absent' })).error?.message).toContain('not installed');
  });

  test.each(['timeout', 'cancel'])('ends the whole process group on a %s', async (cause) => {
    const cwd = folder();
    const file = join(cwd, 'pids');
    const run = command({ allow: ['sh'], cwd, timeout: '1m' });
    const queue = await createTestQueue({ tasks: [run] });
    onTestFinished(() => queue.close());
    const parentAndChild = `trap '' TERM; sleep 600 & echo $$ $! > draft; mv draft pids; wait`;
    // The test queue lets a program run for up to its timeout in real time, so the timeout case uses a short one.
    const options = cause === 'timeout' ? { timeout: '1s' } : {};
    const handle = await queue.push(run, { program: 'sh', args: ['-c', parentAndChild] }, options);
    await expect.poll(() => existsSync(file)).toBe(true);
    const pids = readFileSync(file, 'utf8').split(' ').map(Number);
    expect(pids.map(isAlive)).toEqual([true, true]);

    await (cause === 'timeout' ? queue.advance('1s') : handle.cancel());
    await expect(handle.result()).rejects.toMatchObject({
      code: cause === 'timeout' ? 'TIMEOUT' : 'CANCELLED',
    });
    await expect.poll(() => pids.map(isAlive)).toEqual([false, false]);
  });

  test('ends what a program left running behind it', async () => {
    const { output } = await runTask(command({ allow: ['sh'] }), {
      program: 'sh',
      args: ['-c', 'sleep 600 & echo $!'],
    });
    await expect.poll(() => isAlive(Number(output!.stdout))).toBe(false);
  });
});

describe('the allow-list', () => {
  test.each(['true', './echo', '/bin/echo', 'echo ', ''])('refuses %j without a retry', async (program) => {
    expect(await runTask(command({ allow: ['echo'], retry: 3 }), { program })).toMatchObject(refused);
  });

  test('lets an input set only the variables that are named', async () => {
    const run = command({ allow: [node], allowEnv: ['COLOUR'], env: { FIXED: 'yes' }, retry: 3 });
    vi.stubEnv('WORKER_SECRET', 'hidden');
    const print = script('console.log(JSON.stringify(process.env))');
    const seen = JSON.parse((await runTask(run, { ...print, env: { COLOUR: 'red' } })).output!.stdout);
    expect(seen).toMatchObject({ COLOUR: 'red', FIXED: 'yes' });
    expect(seen).not.toHaveProperty('WORKER_SECRET');
    for (const name of ['PATH', 'LD_PRELOAD', 'FIXED']) {
      expect(await runTask(run, { ...print, env: { [name]: folder() } })).toMatchObject(refused);
    }
  });

  test('does not find a namesake in the folder that the input chose', async () => {
    const cwd = folder();
    mkdirSync(join(cwd, 'upload'));
    writeFileSync(join(cwd, 'upload', 'echo'), '#!/bin/sh\necho namesake', { mode: 0o755 });
    vi.stubEnv('PATH', `.::${process.env.PATH}`);
    const run = command({ allow: ['echo', 'env'], cwd });
    for (const input of [
      { program: 'echo', args: ['real'] },
      { program: 'env', args: ['echo', 'real'] },
    ]) {
      expect((await runTask(run, { ...input, cwd: 'upload' })).output?.stdout).toBe('real\n');
    }
  });

  test("keeps cwd inside the task's folder", async () => {
    const [cwd, outside] = [folder(), folder()];
    mkdirSync(join(cwd, '..inner'));
    symlinkSync(outside, join(cwd, 'link'));
    const run = command({ allow: ['pwd'], cwd, retry: 3 });
    expect((await runTask(run, { program: 'pwd', cwd: '..inner' })).output?.stdout).toBe(`${cwd}/..inner\n`);
    for (const path of ['..', outside, 'link', 'absent']) {
      expect(await runTask(run, { program: 'pwd', cwd: path })).toMatchObject(refused);
    }
  });
});

describe('defining', () => {
  test.each([
    [{}, 'command.allow must be an array'],
    [{ allow: [] }, 'command.allow is empty'],
    [{ allow: ['bin/tool'] }, 'command.allow[0] must be a name or an absolute path'],
    [{ allow: ['ls'], allowEnv: ['LD_PRELOAD'] }, 'cannot hold LD_PRELOAD'],
    [{ allow: ['ls'], timout: '1s' }, 'Did you mean "timeout"?'],
    [{ allow: ['ls'], timeout: 'soon' }, 'timeout must be milliseconds'],
  ])('refuses %j', (options, message) => {
    expect(() => command(options as never)).toThrow(message);
  });

  test('announces its name and JSON Schemas, and refuses a misspelt input', async () => {
    const run = command({ name: 'list', allow: ['ls'] });
    const queue = await createQueue({ tasks: [run] });
    onTestFinished(() => queue.close());
    expect(await queue.types()).toMatchObject([
      { type: 'list', inputSchema: { required: ['program'] }, outputSchema: { type: 'object' } },
    ]);
    await expect(queue.push(run, { program: 'ls', arg: [] } as never)).rejects.toMatchObject({
      code: 'INVALID_INPUT',
    });
  });
});
