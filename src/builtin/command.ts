// The built-in task `command`. `command-policy.ts` decides what an input may run, and `program.ts` runs it.

import { z } from 'zod';
import { task } from '../api/define-task.js';
import type { Task } from '../model/task.js';
import { CommandPolicy, type CommandRules } from './command-policy.js';
import { checkByteLimit, taskOptions, type BuiltinOptions } from './options.js';
import { runProgram } from './program.js';

export interface CommandOptions<Name extends string = string> extends BuiltinOptions<Name>, CommandRules {
  /** How many bytes are kept of the start of stdout, and how many of the end of stderr. The default is 1 MiB. */
  maxOutputBytes?: number;
}

const STDERR_TAIL_LENGTH = 1000;

const argument = z.string().refine((text) => !text.includes('\0'), 'must not hold a NUL character');

const input = z.strictObject({
  program: argument.describe('An entry of the allow-list, exactly as it is written there'),
  args: z.array(argument).optional().describe('Passed as they are, with no shell'),
  stdin: z.string().optional(),
  env: z.record(z.string(), argument).optional().describe('Only the variables that allowEnv names'),
  cwd: argument.optional().describe("A folder inside the task's own"),
});

const output = z.object({
  stdout: z.string(),
  stderr: z.string(),
  truncated: z.boolean().describe('Whether either stream was longer than what is kept'),
});

export type CommandInput = z.input<typeof input>;
export type CommandOutput = z.output<typeof output>;

/** Defines a task that runs one of the allowed programs, without a shell. */
export function command<const Name extends string = 'command'>(
  options: CommandOptions<Name>,
): Task<NoInfer<Name>, CommandInput, CommandOutput> {
  const shared = taskOptions('command', options, ['allow', 'allowEnv', 'env', 'cwd', 'maxOutputBytes']);
  const policy = new CommandPolicy(options);
  const maxBytes = checkByteLimit(options.maxOutputBytes, 'command.maxOutputBytes');
  return task({
    ...shared,
    description: 'Run a program',
    input,
    output,
    async run({ program, args = [], stdin, env = {}, cwd = '.' }, { signal }) {
      const launch = await policy.admit(program, env, cwd);
      const { code, killedBy, ...streams } = await runProgram({ ...launch, args, stdin, maxBytes }, signal);
      if (code === 0) return streams;
      const howItEnded = killedBy ? `was ended by ${killedBy}` : `exited with code ${code}`;
      const tail = streams.stderr.trim().slice(-STDERR_TAIL_LENGTH);
      throw new Error(`${program} ${howItEnded}${tail ? `: ${tail}` : '.'}`);
    },
  });
}
