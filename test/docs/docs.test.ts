// Holds the manual to the code: its programs run, its commands exist, and its links lead somewhere.
// CONTRIBUTING.md states these rules for those who write a page.
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { checkFlow } from '#internal/flow/check/check.js';
import { readNetwork } from '#internal/stream/load/read.js';
import { createProgram } from '../../dist/cli/program.js';
import { readConfigFile } from '../../dist/cli/settings/config-file.js';
import { folderWith, jsonOf, millrace, ROOT, serve, startProgram, stdoutOf } from '../cli/processes.js';
import { openQueue } from '../support/modes.js';
import { ownRedis } from '../support/use-redis.js';

const DOCS = readdirSync(join(ROOT, 'docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);
const PAGES = ['README.md', 'CONTRIBUTING.md', ...DOCS];

const textOf = (page: string) => readFileSync(join(ROOT, page), 'utf8');
const capturesOf = (text: string, pattern: RegExp) =>
  Array.from(text.matchAll(pattern), ([, found]) => found);

/**
 * Returns the code blocks of one language. Each has a path in a folder that is named after its page, so that a block
 * can import only what its own page defines. A block whose first line is a comment with a file name gets that name.
 */
function blocksIn(language: string, pages = PAGES) {
  const fence = new RegExp(`^\`\`\`${language}\\n([^]*?)^\`\`\``, 'gm');
  return pages.flatMap((page) =>
    capturesOf(textOf(page), fence).map((code, index) => {
      const name = /^(?:\/\/|#) ([\w.-]+\.(?:ts|yaml))\n/.exec(code)?.[1] ?? `${index + 1}.${language}`;
      return { path: `${page}/${name}`, code };
    }),
  );
}

function linksIn(page: string) {
  return Array.from(
    textOf(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)(?!`)/g),
    ([link, path, anchor]) => ({
      label: `${page}: ${link}`,
      target: path ? join(dirname(page), path) : page,
      anchor,
    }),
  );
}

/** Writes the blocks into a project that has Millrace installed, and returns its folder. */
function projectWith(blocks: { path: string; code: string }[]) {
  const folder = folderWith({
    'package.json': '{ "type": "module" }',
    'tsconfig.json': JSON.stringify({
      compilerOptions: {
        strict: true,
        module: 'nodenext',
        target: 'es2022',
        types: ['node'],
        skipLibCheck: true,
      },
    }),
    // The examples of flows count the words in this folder.
    'docs/flows.md/texts/a.txt': 'one two three',
    'docs/flows.md/texts/b.txt': 'four five',
    ...Object.fromEntries(blocks.map(({ path, code }) => [path, code])),
  });
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/millrace'));
  for (const name of ['zod', '@types'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  return folder;
}

test('every program compiles, runs and ends by itself', { timeout: 300_000 }, async () => {
  const programs = blocksIn('ts');
  expect(programs.length).toBeGreaterThan(15);
  // The client of gateway.md and the worker of remote-workers.md each need a server.
  const [redis, server] = await Promise.all([
    ownRedis(),
    serve(['dev', 'docs/gateway.md/tasks.ts', '--listen', '0', '--http', '0'], {
      cwd: projectWith(programs),
    }),
  ]);
  const callServer = (...args: string[]) => millrace([...args, '--address', server.gateway]);
  await stdoutOf(callServer('push', 'text.shout', '"hello"', '--id', 'first'));
  // The usual addresses may be someone else's on this machine.
  const withOwnServers = (code: string) =>
    code
      .replaceAll('redis://localhost', redis.url)
      .replaceAll('http://localhost:8080', server.http)
      .replace(/localhost:5005\d/g, server.gateway)
      .replace(/(?<=listen: '127\.0\.0\.1:)\d+/g, '0');
  const project = projectWith(programs.map(({ path, code }) => ({ path, code: withOwnServers(code) })));
  const node = (file: string, cwd: string) => startProgram(process.execPath, [file], { cwd }).ended;

  expect(await node(join(ROOT, 'node_modules/typescript/bin/tsc'), project)).toEqual({
    code: 0,
    stdout: '',
    stderr: '',
  });
  const printed: Record<string, string> = {};
  for (const { path } of programs) {
    const file = join(project, path.replace(/ts$/, 'js'));
    const { code, stdout, stderr } = await node(file, dirname(file));
    expect(code, `${path}: ${stderr}`).toBe(0);
    printed[path] = stdout;
  }
  expect(printed).toMatchObject({
    'README.md/2.ts': 'Hello, world!\n',
    'docs/flows.md/3.ts': '5\n',
    'docs/gateway.md/2.ts': '3\n',
    'docs/steps.md/2.ts': 'Welcome, ada@example.com!\n',
    'docs/streams.md/1.ts': 'mill 4\nrace 4\n',
    'docs/tasks.md/2.ts': 'hello\n',
  });
  expect(await jsonOf(callServer('get', 'first', '--json'))).toMatchObject({ output: 'HELLO' });
});

test.each(blocksIn('yaml').filter(({ code }) => /^\w+:/m.test(code)))(
  'the YAML $path is a flow, a network or settings',
  async ({ path, code }) => {
    if (!/^nodes:/m.test(code))
      expect(await readConfigFile(join(folderWith({ 'millrace.yaml': code }), 'millrace.yaml'))).not.toEqual(
        [],
      );
    else if (path.includes('streams'))
      expect(readNetwork(code, { queue: await openQueue() }).problems).toEqual([]);
    else expect(checkFlow(code).problems).toEqual([]);
  },
);

test.each([
  ['README.md', 'run greet {"name":"world"} --tasks tasks.ts', 'Hello, world!'],
  ['docs/flows.md', 'run report.flow.yaml {"dir":"texts"} --tasks tasks.ts', 5],
  [
    'docs/flows.md',
    'run expense.flow.yaml {"amount":700} --tasks expense-tasks.ts --signal approval={"ok":true}',
    { amount: 500 },
  ],
  ['docs/streams.md', 'stream run big-stakes.yaml --tasks tasks.ts', 'ada staked 150'],
])('the files of %s work with millrace %s', async (page, command, output) => {
  const cwd = join(projectWith([...blocksIn('ts', [page]), ...blocksIn('yaml', [page])]), page);
  const stdin = capturesOf(textOf(page), /^echo '(.*)' >/gm).join('\n');
  expect(await jsonOf(millrace(command.split(' '), { cwd, stdin }))).toEqual(output);
});

test.each(PAGES)('%s defines every task and module that its examples name', (page) => {
  const [programs, definitions, commands] = ['(?:ts|typescript)', 'yaml', 'sh'].map((language) =>
    blocksIn(language, [page])
      .map(({ code }) => code)
      .join(''),
  );
  const defined = [
    ...capturesOf(programs, /\b(?:name|type): '([^']+)'/g),
    ...capturesOf(definitions, /^name: (.+)/gm),
    ...capturesOf(programs + definitions, /^(?:\/\/|#) (?:\S+\/)?(\S+)$/gm),
    // `millrace init` writes this file.
    ...(commands.includes('millrace init') ? ['producer.ts'] : []),
  ];
  const named = [
    ...capturesOf(commands, /millrace (?:push|run) (\S+)/g),
    ...capturesOf(commands, /(?:"type": "|\btype=)([\w.]+)/g),
    ...capturesOf(commands, /([\w.-]+\.(?:ts|yaml))\b/g),
    ...capturesOf(definitions, /\b(?:task|through): ([\w.]+)/g),
  ];
  expect(named.filter((name) => !defined.includes(name))).toEqual([]);
});

test('every command in a shell block exists, with its flags', () => {
  const lines = blocksIn('sh').flatMap(({ code }) =>
    capturesOf(code.replaceAll('\\\n', ''), /(?:^|npx |\| )millrace ([^|#>\n]*)/gm),
  );
  expect(lines.length).toBeGreaterThan(20);
  for (const line of lines) {
    const words = line.split(/\s+/);
    let command = createProgram();
    while (command.commands.length > 0) {
      const word = words.shift();
      command = command.commands.find((inner) => inner.name() === word)!;
      expect(command, line).toBeDefined();
    }
    expect(
      command.options.map(({ long }) => long),
      line,
    ).toEqual(expect.arrayContaining(words.filter((word) => word.startsWith('--'))));
  }
});

test('every link leads to a file and a heading, and the README lists every page', () => {
  const anchorsIn = (page: string) =>
    capturesOf(textOf(page).replace(/^```[^]*?^```/gm, ''), /^#+ (.*)/gm).map((title) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  for (const { label, target, anchor } of PAGES.flatMap(linksIn)) {
    expect(existsSync(join(ROOT, target)), label).toBe(true);
    if (anchor) expect(anchorsIn(target), label).toContain(anchor);
  }
  for (const page of DOCS) expect(textOf('README.md')).toContain(`](${page})`);
});

test('the package ships the manual, and everything that the manual links to', () => {
  // npm ships these three files whatever "files" says.
  const shipped: string[] = [
    'README.md',
    'LICENSE',
    'package.json',
    ...JSON.parse(textOf('package.json')).files,
  ];
  const isShipped = (path: string) => shipped.some((root) => path === root || path.startsWith(`${root}/`));
  const pages = ['README.md', 'examples/python/README.md', ...DOCS];
  expect(pages.filter((page) => !isShipped(page))).toEqual([]);
  expect(pages.flatMap(linksIn).filter(({ target }) => !isShipped(target))).toEqual([]);
});
