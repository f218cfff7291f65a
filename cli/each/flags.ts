// The flags of `push --each`. They are apart from the rest of cli/each/, so that `push` can declare them without
// loading the file readers.
import { Option, type Command } from 'commander';
import { numeric } from '../input/flag-values.js';
import { ROW_FORMATS, type RowFormat } from '../input/rows/row.js';

export interface EachFlags {
  each?: string;
  format?: RowFormat;
  delimiter?: string;
  headerLine?: number;
  decimal?: '.' | ',';
  idField?: string;
  keyField?: string;
  groupField?: string;
  uniqueField?: string;
  throttleField?: string;
  debounceField?: string;
  /** False if --no-check is given. */
  check: boolean;
}

/** Giving one of these flags without --each is a usage error. */
export const FLAGS_NEEDING_EACH = [
  'format',
  'delimiter',
  'headerLine',
  'decimal',
  'idField',
  'keyField',
  'groupField',
  'uniqueField',
  'throttleField',
  'debounceField',
] as const;

export function addEachFlags(command: Command): Command {
  return command
    .optionsGroup('A task for each row:')
    .option(
      '--each <file>',
      'JSON Lines, a JSON array, CSV or TSV, or - for stdin. --id then goes before the number of each row',
    )
    .option('--id-field <name>', "this field is each task's id, after --id if that is given")
    .addOption(new Option('--key-field <name>', "this field is each task's key").conflicts('key'))
    .addOption(new Option('--group-field <name>', "this field is each task's group").conflicts('group'))
    .option('--unique-field <name>', "this field is each row's value for --unique")
    .option('--throttle-field <name>', "this field is each row's key for --throttle")
    .option('--debounce-field <name>', "this field is each row's key for --debounce")
    .addOption(
      new Option('--format <format>', "default: by the file's ending and its start").choices(ROW_FORMATS),
    )
    .option(
      '--delimiter <character>',
      'the character between the values of a row (default: found from the first lines)',
    )
    .option(
      '--header-line <n>',
      'the line that names its columns, or 0 for none (default: found from its start)',
      numeric,
    )
    .addOption(new Option('--decimal <mark>', 'the decimal mark of its numbers').choices(['.', ',']))
    .option(
      '--no-check',
      "push rows that do not fit the task's schema, hold integers too large for JavaScript, or have spaces around a group or a unique value",
    );
}
