// Compiles the other files in this folder against the package's public types, as a user's project would.
import { execFile } from 'node:child_process';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { expectMistakesNamed } from '../support/task-mistakes.js';

test('what should compile does, and what is marked as an error is one', async () => {
  const compiler = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  const report = await new Promise((resolve) => {
    execFile(process.execPath, [compiler, '-p', import.meta.dirname], (error, stdout) =>
      resolve(error ? stdout || error : ''),
    );
  });
  expect(report).toBe('');
});

test('a mistake in task() gives one error, whose first line names it', () => {
  expectMistakesNamed(ts, join(import.meta.dirname, 'mistakes.ts'));
});

test.each([[['lib.es2023.d.ts']], [['lib.es2023.d.ts', 'lib.dom.d.ts']]])(
  "a stream's mistakes are errors without Node's types, with the libraries %j",
  (lib) => {
    const path = join(import.meta.dirname, 'without-node.ts');
    const text = `
      import { network, node, port } from 'millrace/stream';
      const net = network();
      const spec = { name: 'sink', inputs: { in: port<string>() }, create: () => ({ on: { in() {} } }) };
      const { inputs } = net.add(node(spec));
      net.from(['a']).to(inputs.in);
      net.from(['a']).to((word) => word.length);
      // @ts-expect-error
      net.from([1]).to(inputs.in);
      // @ts-expect-error
      net.from([1]).to((word: string) => word);
      // @ts-expect-error
      net.from([1]).to('file.txt');
      // @ts-expect-error
      node({ ...spec, thread: 4 });`;
    const options = { strict: true, module: ts.ModuleKind.NodeNext, skipLibCheck: true, types: [], lib };
    const host = ts.createCompilerHost(options);
    host.readFile = (name) => (name === path ? text : ts.sys.readFile(name));
    const program = ts.createProgram([path], options, host);
    expect(program.getSourceFiles().filter(({ fileName }) => fileName.includes('@types/node'))).toEqual([]);
    const errors = program.getSemanticDiagnostics(program.getSourceFile(path));
    expect(errors.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))).toEqual([]);
  },
);
