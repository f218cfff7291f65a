// Serves the files of the dashboard. They hold none of the queue's data, so they need no token.
import { readdir, readFile } from 'node:fs/promises';
import { extname, join } from 'node:path';
import { Hono } from 'hono';
import { messageOf } from '../../model/errors.js';
import { packageFile } from '../../model/package-files.js';
import { throttledWarning, type Logger } from '../../util/logger.js';

const PAGE = 'index.html';
const CONTENT_TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
};

let fileNames: Promise<string[]> | undefined;

/** Returns the dashboard's routes. If its files are missing, its page and the log say how to supply them. */
export function dashboardRoutes(logger: Logger): Hono {
  const warn = throttledWarning(logger);
  return new Hono().get('/:file?', async (context, next) => {
    const name = context.req.param('file') ?? PAGE;
    let folder: string;
    try {
      folder = packageFile('dashboard');
    } catch (error) {
      if (name !== PAGE) return next();
      const message = `The dashboard's files are missing. The API works without them. ${messageOf(error)}`;
      warn('dashboard', {}, message);
      return context.text(`${message}\n`, 404, { 'cache-control': 'no-store' });
    }
    fileNames ??= readdir(folder);
    // Only a name from the folder's listing is served, so no path can lead out of the folder.
    if (!(await fileNames).includes(name)) return next();
    return context.body(await readFile(join(folder, name)), 200, {
      'content-type': CONTENT_TYPES[extname(name)] ?? 'text/plain; charset=utf-8',
      // Every file but index.html has a hash of its contents in its name, so browsers may cache it for good.
      'cache-control': name === PAGE ? 'no-cache' : 'max-age=31536000, immutable',
    });
  });
}
