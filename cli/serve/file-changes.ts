// Notices changes of files for `millrace dev`. It compares the files' stats, because the system's own notifications
// lose a file that an editor replaces by renaming, and do not arrive on many mounted folders.
import { stat } from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';
import { ignore, sleep } from '../../src/for-cli/basics.js';

const POLL_MS = 200;
/** The pause between two looks is at least this many times as long as a look took, so a big project costs little. */
const PAUSE_FACTOR = 10;
/** A change counts once the files have stayed the same for this long, since an editor or git writes in steps. */
const QUIET_MS = 50;

/** The version of each file by its path. A file that does not exist has an undefined version. */
export type FileVersions = ReadonlyMap<
  string,
  { changedAt: number; size: number; inode: number } | undefined
>;

export async function versionsOf(paths: Iterable<string>): Promise<FileVersions> {
  const entries = Array.from(new Set(paths), async (path) => {
    const stats = await stat(path).catch(ignore);
    return [
      path,
      stats ? { changedAt: stats.ctimeMs, size: stats.size, inode: stats.ino } : undefined,
    ] as const;
  });
  return new Map(await Promise.all(entries));
}

/** Resolves once `look` gives something other than `known` and has come to rest, or once `signal` aborts. */
export async function nextChange(
  look: () => Promise<FileVersions>,
  known: FileVersions,
  signal: AbortSignal,
): Promise<void> {
  for (let last = known, pauseMs = POLL_MS; !signal.aborted;) {
    await sleep(pauseMs, signal);
    const startedAt = performance.now();
    const current = await look();
    const isChanged = !isDeepStrictEqual(current, known);
    if (isChanged && isDeepStrictEqual(current, last)) return;
    last = current;
    pauseMs = isChanged ? QUIET_MS : Math.max(POLL_MS, PAUSE_FACTOR * (performance.now() - startedAt));
  }
}
