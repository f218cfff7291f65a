import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import type { TestRedis } from './redis.js';

/** The commands that clients send within the window. Those that scripts call are only counted. */
export async function monitor(redis: TestRedis, windowMs: number) {
  const client = new Redis(redis.url, { lazyConnect: true, protocol: 2 });
  const feed = await client.monitor();
  const commands: { name: string; source: string }[] = [];
  const start = performance.now();
  let inScripts = 0;
  feed.on('monitor', (_time, [name], source) =>
    source === 'lua' ? inScripts++ : commands.push({ name, source }),
  );
  await sleep(windowMs);
  feed.disconnect();
  client.disconnect();
  return { commands, inScripts, seconds: (performance.now() - start) / 1000 };
}
