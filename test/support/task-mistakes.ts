// Wrong calls of `task()`, with what the compiler must say of each.
import type TypeScript from 'typescript';
import { expect } from 'vitest';

/** The options of each call, the source text at which its only error points, and a part of that error's first line. */
const MISTAKES = [
  ["name: 'a', timout: '3s', run: (n: number) => n", 'timout', "Did you mean to write 'timeout'?"],
  ["name: 'a', handler() {}", 'handler', "'handler' does not exist"],
  ["name: 'a', retry: '3', run() {}", 'retry', "'string' is not assignable to type 'number | RetryOptions"],
  [
    "name: 'a', run: (_, ctx) => ctx.id, retry: { attempt: 3 }",
    'attempt',
    "Did you mean to write 'attempts'?",
  ],
  ["name: 'a', rateLimit: { max: 1 }, run() {}", 'rateLimit', "Property 'per' is missing"],
  [
    "name: 'a', output: z.string(), run: () => 1",
    '1',
    "'number' is not assignable to type 'Awaitable<string>'",
  ],
  ["name: 'a', run: () => 1, fallback: () => 'x'", 'fallback', "'() => string' is not assignable"],
  ["name: 'a', input: z.number()", '{', 'MissingOption<"run">'],
  ["name: 'a', batch: { size: 2 }", '{', 'MissingOption<"run">'],
  ['run() {}', '{', 'MissingOption<"name">'],
  ["name: 'a', input: z.number(), run: (text: string) => text", 'run', "to type '(input: number, ctx"],
  ["name: 'a', run: (input: { at: Date }) => 1", '{', 'the input arrives as JSON'],
  [
    "name: 'a', input: { n: z.number() }, run: (input) => 1",
    'n:',
    "does not exist in type 'StandardSchemaV1",
  ],
  ["name: 'a', batch: 10, run: (ns: number[]) => ns", 'batch', "is not assignable to type '{ size: number"],
  ["name: 'a', batch: { sise: 10 }, run: (ns: number[]) => ns", 'sise', "'sise' does not exist"],
  ["name: 'a', batch: { size: 10 }, run: (n: number) => n", 'run', "to type '(inputs: unknown[]"],
  [
    "name: 'a', batch: { size: 10 }, thread: true, run: (ns: number[]) => ns",
    'thread',
    "'thread' does not exist",
  ],
] as const;

/** Compiles the mistakes as if they were the file at `path`, from where `millrace` and `zod` must be found. */
export function expectMistakesNamed(ts: typeof TypeScript, path: string) {
  const text = [
    "import { task } from 'millrace'; import { z } from 'zod';",
    ...MISTAKES.map(([options]) => `task({ ${options} });`),
  ].join('\n');
  const options = { strict: true, module: ts.ModuleKind.NodeNext, skipLibCheck: true, types: [] };
  const host = ts.createCompilerHost(options);
  host.readFile = (name) => (name === path ? text : ts.sys.readFile(name));
  const program = ts.createProgram([path], options, host);
  const file = program.getSourceFile(path)!;

  const errors = program.getSemanticDiagnostics(file).map(({ start, messageText }) => {
    const [options, at = ''] = MISTAKES[file.getLineAndCharacterOfPosition(start!).line - 1] ?? [];
    const [firstLine] = ts.flattenDiagnosticMessageText(messageText, '\n').split('\n');
    return [options, text.slice(start, start! + at.length), firstLine];
  });
  expect(errors).toEqual(
    MISTAKES.map(([options, at, words]) => [options, at, expect.stringContaining(words)]),
  );
}
