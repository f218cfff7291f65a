import { isDeepStrictEqual } from 'node:util';
import { isFinal, type RecordFeed, type LogLine, type RawRecord } from '../../src/for-cli/basics.js';
import { onOneLine } from '../output/json.js';
import { taskSummary } from '../output/record.js';
import { note } from '../output/streams.js';

/**
 * For `millrace run`: prints on stderr the log lines, progress and retries of every task in the feed, until the task
 * `id` ends. The lines of other tasks, such as its children, start with their type.
 */
export async function printTaskProgress(feed: RecordFeed, id: string): Promise<void> {
  const printed = new Map<string, Pick<RawRecord, 'logs' | 'progressJson'>>();
  for (let records = await feed.next(); records; records = await feed.next()) {
    for (const record of records) {
      const { logs, progressJson, state } = record;
      const before = printed.get(record.id);
      const printLine = (line: string): void => note(record.id === id ? line : `${record.type}: ${line}`);
      for (const { message } of linesAfter(before?.logs ?? [], logs)) message.split('\n').forEach(printLine);
      if (progressJson && progressJson !== before?.progressJson)
        printLine(`progress: ${onOneLine(progressJson)}`);
      if (state === 'scheduled') printLine(`The task ${taskSummary(record)}`);
      if (!isFinal(state)) printed.set(record.id, { logs, progressJson });
      else if (record.id === id) return feed.close();
      else printed.delete(record.id);
    }
  }
}

/**
 * Returns the log lines that are not printed yet. A record keeps only its latest lines, so the new ones are those
 * after the longest overlap with the printed ones.
 */
function linesAfter(printed: readonly LogLine[], lines: readonly LogLine[]): LogLine[] {
  let overlap = Math.min(printed.length, lines.length);
  while (overlap > 0 && !isDeepStrictEqual(printed.slice(-overlap), lines.slice(0, overlap))) overlap--;
  return lines.slice(overlap);
}
