// The `kv` command, which reads and writes the queue's key-value store.
import type { Command } from 'commander';
import {
  checkName,
  invalid,
  MAX_SCOPE_DEPTH,
  MillraceError,
  optional,
  parseDuration,
  type ValueAddress,
} from '../../src/for-cli/basics.js';
import { addConnectionFlags, withQueue, type JsonFlag } from '../connect.js';
import { examples, INPUT_HELP } from '../help.js';
import { repeated } from '../input/flag-values.js';
import { readJson } from '../input/read-json.js';
import { printConfirmation } from '../output/confirmation.js';
import { printJsonText } from '../output/json.js';

interface KeyFlags extends JsonFlag {
  scope?: string[];
  ttl?: string;
}

const EXAMPLES = {
  get: 'millrace kv get cursor --scope feeds',
  set: `millrace kv set cursor '{"page": 3}' --scope feeds --ttl 1h`,
  delete: 'millrace kv delete cursor --scope feeds',
};

export function addKeyValueCommands(program: Command): void {
  const kv = program
    .command('kv')
    .description('read and write the values that handlers share')
    .addHelpText('after', examples(...Object.values(EXAMPLES)));
  const keyCommand = (name: keyof typeof EXAMPLES): Command =>
    kv
      .command(name)
      .argument('<key>', 'the name of the value')
      .option('--scope <name>', 'the scope of the key; repeat it for nested scopes', repeated)
      .addHelpText('after', examples(EXAMPLES[name]));

  addConnectionFlags(keyCommand('get').description('print a value').action(get));
  const setCommand = keyCommand('set')
    .description('store a value')
    .argument('<value>', INPUT_HELP)
    .option('--ttl <duration>', 'delete the value after this long')
    .action(set);
  addConnectionFlags(setCommand, 'maxValueBytes');
  addConnectionFlags(keyCommand('delete').description('delete a value').action(remove));
}

async function get(key: string, flags: KeyFlags, command: Command): Promise<void> {
  const address = addressOf(key, flags);
  const value = await withQueue(command, (backend) => backend.getValue(address));
  if (value === undefined) throw noValue(address);
  printJsonText(value);
}

async function set(key: string, value: string, flags: KeyFlags, command: Command): Promise<void> {
  const address = addressOf(key, flags);
  const ttlMs = optional(flags.ttl, (ttl) => parseDuration(ttl, '--ttl', 1));
  await withQueue(command, async (backend, { maxValueBytes }) =>
    backend.setValue(address, await readJson(value, 'value', maxValueBytes), ttlMs),
  );
  printConfirmation(flags, undefined, `Stored ${key}.`);
}

async function remove(key: string, flags: KeyFlags, command: Command): Promise<void> {
  const address = addressOf(key, flags);
  if (!(await withQueue(command, (backend) => backend.deleteValue(address)))) throw noValue(address);
  printConfirmation(flags, true, `Deleted ${key}.`);
}

function addressOf(key: string, { scope = [] }: KeyFlags): ValueAddress {
  if (scope.length > MAX_SCOPE_DEPTH) throw invalid('--scope', `nests at most ${MAX_SCOPE_DEPTH} deep.`);
  return { key: checkName(key, 'key'), scope: scope.map((name) => checkName(name, '--scope')) };
}

function noValue({ key, scope }: ValueAddress): MillraceError {
  const within = scope.length > 0 ? ` in the scope ${scope.join(' > ')}` : '';
  return new MillraceError('NOT_FOUND', `No value has the key ${JSON.stringify(key)}${within}.`);
}
