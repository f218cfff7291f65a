// Runs the shell commands of a page of the manual in a project, as the page's reader would.
import { delimiter, dirname, join } from 'node:path';
import { expect } from 'vitest';
import { startProgram, stdoutOf } from '../cli/processes.js';
import { linesOf } from '../support/pages.js';

/** Replaces each of a page's usual ports, which may be someone else's on this machine, with one of the test's own. */
export function withPorts(text: string, ports: Record<number, number>) {
  return text.replace(/\b\d{4,5}\b/g, (usual) => String(ports[Number(usual)] ?? usual));
}

export function commandsOf(page: string, folder: string, ports: Record<number, number>) {
  const lines = linesOf(page, 'sh');
  const unused = new Set(lines);
  const PATH = [join(folder, 'node_modules/.bin'), dirname(process.execPath), process.env.PATH].join(
    delimiter,
  );

  /** Returns the command that begins with these words. Of several, it returns the first that has not been taken. */
  function take(beginning: string) {
    const line = [...unused, ...lines].find((candidate) => candidate.startsWith(beginning));
    if (!line) throw new Error(`${page} has no command that begins with "${beginning}".`);
    unused.delete(line);
    return line;
  }

  function start(beginning: string, ...flags: string[]) {
    const command = withPorts(take(beginning), ports).replace(/^npx | +# .*/g, '');
    // Neither a shell nor npx stays in between, so that a signal reaches the program itself.
    return startProgram('sh', ['-c', `exec env ${command} "$@"`, 'sh', ...flags], {
      cwd: folder,
      env: { PATH, NO_COLOR: '1', no_proxy: 'localhost' },
    });
  }

  /** Starts a server, and waits until it has printed `sign`. */
  async function serve(beginning: string, sign: string, ...flags: string[]) {
    const { child, output, ended } = start(beginning, ...flags);
    const printed = () => output.stdout + output.stderr;
    await expect.poll(printed, { timeout: 120_000 }).toContain(sign);
    return { printed, stop: (signal: NodeJS.Signals) => (child.kill(signal), ended) };
  }

  const run = (beginning: string, ...flags: string[]) => stdoutOf(start(beginning, ...flags).ended);
  return { take, run, serve, unused };
}
