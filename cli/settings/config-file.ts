import { isMap, isScalar, isSeq, parseDocument } from 'yaml';
import { didYouMean } from '../../src/for-cli/basics.js';
import { usageError } from '../failure.js';
import { lineAt, readTextFile } from '../input/read-text.js';
import { infoOf, SETTING_NAMES, variableOf, type SettingName } from './catalog.js';

const MAX_FILE_BYTES = 1024 * 1024;

export interface ConfigEntry {
  readonly name: SettingName;
  readonly text: string;
  /** The file and line, such as `millrace.yaml:3`. */
  readonly place: string;
}

/**
 * Reads the settings in millrace.yaml or another YAML file. The file may hold a password, so no message quotes its
 * lines.
 */
export async function readConfigFile(path: string): Promise<ConfigEntry[]> {
  // Text copied from a web page brings no-break spaces, which YAML does not take for spaces.
  const text = (await readTextFile(path, MAX_FILE_BYTES)).replace(/(?<=:)\u00a0/g, ' ');
  const placeOf = (offset: number): string => `${path}:${lineAt(text, offset)}`;
  // The failsafe schema reads every value as text, as a flag gives it, so that a namespace `007` keeps its zeros.
  const { contents, errors } = parseDocument(text, { schema: 'failsafe', prettyErrors: false });
  if (errors[0]) {
    const reason = errors[0].code === 'MULTIPLE_DOCS' ? 'It holds several documents' : errors[0].message;
    throw usageError(`${placeOf(errors[0].pos[0])} is not valid YAML: ${reason.split(': ')[0]}.`);
  }
  if (contents === null || (isScalar(contents) && contents.value === '')) return [];
  if (!isMap(contents)) throw usageError(`${path} must hold one setting a line, such as "concurrency: 8".`);

  return contents.items.flatMap(({ key, value }) => {
    const place = placeOf(key.range[0]);
    const name = String(key) as SettingName;
    if (!SETTING_NAMES.includes(name)) {
      const word = /^[\w-]*/.exec(name)![0];
      const hint = didYouMean(word, SETTING_NAMES) || ` The settings are: ${SETTING_NAMES.join(', ')}.`;
      throw usageError(
        `${place}: ${JSON.stringify(word === name ? name : `${word}…`)} is not a setting.${hint}`,
      );
    }
    if (infoOf(name).only === 'variable') {
      throw usageError(
        `${place}: ${name} does not belong in a file. Set ${variableOf(name)}, or ${name}File.`,
      );
    }
    return textsOf(name, value, place).map((text) => ({ name, text, place }));
  });
}

/**
 * Returns a setting's values as flags would give them: one text for each item of a list, and `NAME=text` for each
 * pair of a map.
 */
function textsOf(name: SettingName, value: unknown, place: string): string[] {
  const { many } = infoOf(name);
  const textOf = (node: unknown): string => {
    if (node === null || isScalar(node)) return String(node?.value ?? '');
    const form =
      many === 'map' ? 'hold lines of "NAME: text"' : many ? 'be a list of values' : 'be a single value';
    throw usageError(`${place}: ${name} must ${form}.`);
  };
  if (many === 'map' && isMap(value))
    return value.items.map((pair) => `${textOf(pair.key)}=${textOf(pair.value)}`);
  return (many && isSeq(value) ? value.items : [value]).map((node) => textOf(node).trim());
}
