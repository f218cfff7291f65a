// Turns the text of a flow or a stream network into JSON data. The later checks work on that data, and name each
// problem by a path such as `nodes.a.task`. This file then maps those paths back to lines and columns of the text.
import {
  isMap,
  isSeq,
  LineCounter,
  type Document,
  type Pair,
  type ParsedNode,
  type Scalar,
  type YAMLMap,
} from 'yaml';
import type { DefinitionProblem } from '../expression/problems.js';
import { messageOf } from '../model/errors.js';
import { encodeJson } from '../model/json.js';
import { MAX_FLOW_BYTES } from '../model/limits.js';
import { getOrCreate } from '../util/collections.js';
import { readYaml, DefinitionTextError } from './read-yaml.js';

/**
 * JSON on a single line that is longer than this goes to `JSON.parse`, because the YAML parser is too slow for it.
 * Repeated keys are then not found, and problems get no exact position. Such a text is almost always generated.
 */
const LARGE_JSON_LENGTH = 100_000;

/** A definition's text after reading. */
export interface DefinitionSource {
  /** The definition as JSON data. It is absent if the text could not be read. */
  readonly data?: unknown;
  /** Sets the line and column of each problem, from the problem's path. */
  locate(problems: readonly DefinitionProblem[]): void;
}

/** Reads YAML or JSON text. If the text cannot be read, it adds one problem that says why. */
export function readSource(text: string, problems: DefinitionProblem[]): DefinitionSource {
  const lines = new LineCounter();
  let document: Document.Parsed | undefined;
  const positionOf = (offset: number): Pick<DefinitionProblem, 'line' | 'column'> => {
    const { line, col } = lines.linePos(offset);
    return offset === 0 ? { line: 1, column: 1 } : { line, column: col };
  };

  function read(): unknown {
    if (Buffer.byteLength(text) > MAX_FLOW_BYTES) throw new Error(`it is over ${MAX_FLOW_BYTES} bytes long.`);
    const isGenerated =
      text.length > LARGE_JSON_LENGTH && text.startsWith('{"') && !text.trim().includes('\n');
    if (isGenerated) return JSON.parse(text);
    document = readYaml(text, lines);
    return document.toJS({ maxAliasCount: -1 });
  }

  try {
    // YAML has values that JSON lacks, so the data passes through `encodeJson`, which applies the rules for JSON.
    const data: unknown = JSON.parse(encodeJson(read(), 'flow', MAX_FLOW_BYTES));
    return {
      data,
      locate(found) {
        const offsetOf = locator(document?.contents ?? null);
        for (const problem of found) Object.assign(problem, positionOf(offsetOf(problem)));
      },
    };
  } catch (error) {
    const { message, offset } =
      error instanceof DefinitionTextError
        ? error
        : new DefinitionTextError(0, `The definition cannot be read: ${messageOf(error)}`);
    problems.push({ path: [], message, ...positionOf(offset) });
    return { locate() {} };
  }
}

/**
 * Returns a function that finds a problem's offset in the text: that of the value or key at the problem's path. If
 * the text does not have the whole path, as for a missing key, the function points at the last part that it has.
 */
function locator(root: ParsedNode | null): (problem: DefinitionProblem) => number {
  const indexes = new Map<YAMLMap, Map<string, Pair>>();
  const pairsOf = (map: YAMLMap): Map<string, Pair> =>
    getOrCreate(
      indexes,
      map,
      () => new Map(map.items.map((pair) => [String((pair.key as Scalar).value), pair])),
    );

  return ({ path, atKey }) => {
    let node: unknown = root;
    let keyOffset = root?.range[0] ?? 0;
    for (const step of path) {
      if (isMap(node)) {
        const pair = pairsOf(node).get(String(step));
        if (!pair) return keyOffset;
        keyOffset = (pair.key as ParsedNode).range[0];
        node = pair.value;
      } else if (isSeq(node) && node.items[Number(step)]) {
        node = node.items[Number(step)];
      } else {
        break;
      }
    }
    return atKey ? keyOffset : ((node as ParsedNode | null)?.range[0] ?? keyOffset);
  };
}
