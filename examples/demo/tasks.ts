import { setTimeout as sleep } from 'node:timers/promises';
import { flow, task } from 'millrace';
import { z } from 'zod';

// Stand-ins for real work. They take their time, and some fail, so that the dashboard has something to show.

const takeAbout = (ms: number, signal: AbortSignal): Promise<void> =>
  sleep(ms * (0.5 + Math.random()), undefined, { signal });

export const resize = task({
  name: 'image.resize',
  description: 'Shrink one picture',
  input: z.object({
    file: z.string().describe('The name of the picture'),
    width: z.int().min(16).default(640),
    format: z.enum(['webp', 'png', 'jpeg']).default('webp'),
  }),
  async run({ file, width, format }, ctx) {
    await takeAbout(500, ctx.signal);
    return { file: file.replace(/\.\w+$/, `-${width}.${format}`), bytes: width * 40 };
  },
});

export const send = task({
  name: 'email.send',
  description: 'Send one message, through a mail server that is often busy',
  input: z.object({ to: z.string(), subject: z.string() }),
  retry: { attempts: 3, delay: '1s' },
  async run({ to }, ctx) {
    ctx.log(`Connecting to send to ${to}`);
    await takeAbout(300, ctx.signal);
    if (Math.random() < 0.3) throw new Error('421 The mail server is busy');
    return { accepted: [to] };
  },
});

export const listPictures = task({
  name: 'album.list',
  description: 'List the pictures of an album',
  input: z.object({ album: z.string() }),
  async run({ album }, ctx) {
    await takeAbout(1000, ctx.signal);
    return Array.from({ length: 24 }, (_, index) => `${album}/${index + 1}.jpg`);
  },
});

export const pack = task({
  name: 'archive.pack',
  description: 'Put files into one archive',
  input: z.object({ files: z.array(z.string()) }),
  async run({ files }, ctx) {
    for (const [index, file] of files.entries()) {
      await takeAbout(250, ctx.signal);
      ctx.log(`Packed ${file}`);
      ctx.progress({ done: index + 1, total: files.length });
    }
    return { archive: 'album.zip', files: files.length };
  },
});

export const gallery = flow({
  name: 'gallery',
  description: 'Make thumbnails and an archive of an album, then tell its owner',
  input: z.object({ album: z.string().default('holiday') }),
  nodes: {
    list: { task: listPictures, input: { album: '${input.album}' } },
    thumbnails: {
      task: resize,
      each: '${nodes.list}',
      input: { file: '${item}', width: 200 },
      concurrency: 2,
    },
    cover: { task: resize, input: { file: '${nodes.list[0]}', width: 1200 } },
    archive: { task: pack, input: { files: '${nodes.list}' } },
    notify: {
      task: send,
      needs: ['thumbnails', 'cover'],
      input: { to: 'owner@example.com', subject: 'Your ${nodes.archive.files} pictures are ready' },
    },
  },
});

export const onboard = task({
  name: 'account.onboard',
  description: 'Set up an account in durable steps, and welcome its owner once someone approves',
  input: z.object({
    email: z.string().default('ada@example.com'),
    coolOffSeconds: z.int().min(0).default(20),
  }),
  async run({ email, coolOffSeconds }, ctx) {
    const account = await ctx.step('create', ({ signal }) => takeAbout(40, signal).then(() => ({ email })));
    await Promise.all([
      ctx.step('add storage', ({ signal }) => takeAbout(200, signal)),
      ctx.step(
        'register for billing',
        async ({ attempt, signal }) => {
          await takeAbout(50, signal);
          if (attempt < 3) throw new Error('503 The billing service is busy');
        },
        { retry: { attempts: 3, delay: 50 } },
      ),
      ctx
        .step('import contacts', async ({ signal }) => {
          await takeAbout(100, signal);
          throw new Error('The address book is private');
        })
        .catch(() => ctx.log('Going on without contacts')),
    ]);
    await ctx.run(resize, { file: 'avatar.jpg', width: 64 });
    await ctx.sleep('cool-off', coolOffSeconds * 1000);
    const answer = await ctx.waitFor('approval', { timeout: '7d' });
    await ctx.run(send, { to: email, subject: 'Welcome' });
    return { account, answer };
  },
});
