#!/usr/bin/env node
// The entry point of the `millrace` command. It runs one command, reports a failure as one line on stderr, and ends
// the process.
import { exitCodeOf, reportError } from './failure.js';
import { exit, handleOutputErrors } from './output/streams.js';
import { createProgram } from './program.js';

handleOutputErrors();
try {
  await createProgram().parseAsync();
} catch (error) {
  reportError(error);
  process.exitCode = exitCodeOf(error);
}
// The process is ended explicitly, because a handler that ignores its signal or a timer in a user's module would keep
// it alive.
await exit();
