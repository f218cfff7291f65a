import type { Command } from 'commander';
import { usageError } from '../failure.js';

/**
 * Parses a flag's value as a number. Other text is returned as it is, so that a later check refuses it and names the
 * flag.
 */
export function numeric(text: string): number | string {
  return /^[+-]?(\d+\.?\d*|\.\d+)$/.test(text) ? Number(text) : text;
}

/** Collects the values of a flag that may be given several times. */
export function repeated(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** Throws unless exactly one of `values` is given. `choice` names them for the message, as in `an id or --type`. */
export function checkOneOf(command: Command, choice: string, ...values: (string | undefined)[]): void {
  const given = values.filter((value) => value !== undefined).length;
  if (given === 0) throw usageError(`${command.name()} needs ${choice}.`);
  if (given > 1)
    throw usageError(`${command.name()} takes ${choice}, not ${values.length > 2 ? 'several' : 'both'}.`);
}
