/** Matches the characters that move the cursor, start an escape sequence or reverse the direction of a line. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** Escapes text as JSON would, so that a terminal shows it on one line and takes none of it as a command. */
export function printable(text: string): string {
  return text.replace(
    UNPRINTABLE,
    (character) => SHORT_ESCAPES[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Returns a count with its noun, such as `1 task` or `2,000 tasks`. */
export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

/** Returns a duration that is rounded for reading, such as `340ms`, `2.5s` or `3h`. */
export function roughDuration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)}ms`;
  if (ms < 60_000) return `${Number((ms / 1000).toFixed(ms < 10_000 ? 1 : 0))}s`;
  if (ms < 3_600_000) return `${Math.round(ms / 60_000)}m`;
  return ms < 2 * 86_400_000 ? `${Math.round(ms / 3_600_000)}h` : `${Math.round(ms / 86_400_000)}d`;
}

export function fromNow(time: number): string {
  const seconds = Math.round((time - Date.now()) / 1000);
  if (seconds === 0) return 'now';
  const span = roughDuration(Math.abs(seconds) * 1000);
  return seconds > 0 ? `in ${span}` : `${span} ago`;
}

export function timestampText(time: number): string {
  return `${new Date(time).toISOString()} (${fromNow(time)})`;
}

/** Returns the local time of day, such as `14:05:09`. */
export function clockTime(time: number): string {
  return new Date(time).toTimeString().slice(0, 'hh:mm:ss'.length);
}
