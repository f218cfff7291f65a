import { printJson } from './json.js';
import { print } from './streams.js';
import { printable } from './text.js';

/** Prints what a command did: a sentence, or with --json the value that the matching library call resolves with. */
export function printConfirmation({ json }: { json?: boolean }, value: unknown, sentence: string): void {
  if (json) printJson(value ?? null);
  else print(printable(sentence));
}
