import { readdir, readFile } from 'node:fs/promises';
import { extname } from 'node:path';
import { Hono } from 'hono';

/** The folder into which the build bundles the dashboard, `dist/dashboard/`. The path is from the compiled file. */
const DASHBOARD_FOLDER = new URL('../../../dashboard/', import.meta.url);
const CONTENT_TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
};

let fileNames: Promise<string[]> | undefined;

/** Serves the files of the dashboard. They hold none of the queue's data, so they need no token. */
export function dashboardRoutes(): Hono {
  return new Hono().get('/:file?', async (context, next) => {
    const name = context.req.param('file') ?? 'index.html';
    fileNames ??= readdir(DASHBOARD_FOLDER);
    // Only a name from the folder's listing is served, so no path can lead out of the folder.
    if (!(await fileNames).includes(name)) return next();
    return context.body(await readFile(new URL(name, DASHBOARD_FOLDER)), 200, {
      'content-type': CONTENT_TYPES[extname(name)] ?? 'text/plain; charset=utf-8',
      // Every file but index.html has a hash of its contents in its name, so browsers may cache it for good.
      'cache-control': name === 'index.html' ? 'no-cache' : 'max-age=31536000, immutable',
    });
  });
}
