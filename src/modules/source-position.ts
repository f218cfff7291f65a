// Maps a position in compiled code back to the user's source, where the runtime or the bundler does not do so.

import { SourceMap, type SourceMapPayload, type SourceMapping } from 'node:module';

/** Returns a function that gives `line:column` in the source for a position in `code`. All numbers count from 1. */
export function sourcePositions(code: string): (line: number, column: number) => string {
  const encoded = /sourceMappingURL=data:application\/json;base64,(.+)\s*$/.exec(code)?.[1];
  const map =
    encoded && new SourceMap(JSON.parse(Buffer.from(encoded, 'base64').toString()) as SourceMapPayload);
  return (line, column) => {
    const entry: Partial<SourceMapping> = map ? map.findEntry(line - 1, column - 1) : {};
    const { originalLine = line - 1, originalColumn = column - 1 } = entry;
    return `${originalLine + 1}:${originalColumn + 1}`;
  };
}
