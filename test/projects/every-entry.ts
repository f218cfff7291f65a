// A user's module that puts every entry of the package to work, for the tests that bundle it.
import { sandboxed } from '../flow/costly-support.js';

export const EVERY_ENTRY = `
  import { createQueue, task } from 'millrace';
  import { logging } from 'millrace/builtin';
  import { createClient } from 'millrace/client';
  import { startGateway, startHttp } from 'millrace/server';
  import { network } from 'millrace/stream';
  import { createTestQueue } from 'millrace/testing';

  export async function useEveryEntry(url) {
    const double = task({ name: 'double', run: (n) => n * 2 });
    const namespace = crypto.randomUUID();
    const queue = await createQueue({ url, namespace, tasks: [double], middleware: [logging()] });
    const gateway = await startGateway(queue, { listen: '127.0.0.1:0' });
    const http = await startHttp(queue, { listen: '127.0.0.1:0' });
    const client = createClient({ address: gateway.address });
    const testQueue = await createTestQueue({ tasks: [double] });
    const get = (path) => fetch('http://' + http.address + path);

    await queue.schedule('yearly', { cron: '0 0 1 1 *', timezone: 'Europe/Paris', task: 'unserved' });
    await queue.publish({ name: 'costly', nodes: { a: { input: ${JSON.stringify(sandboxed('input + 1'))} } } });
    const streamed = [];
    const net = network();
    net.from([3]).through(queue, double).to((n) => void streamed.push(n));
    await net.run();
    const paths = ['/api/v1/stats', '/api/v1/openapi.json', '/metrics', '/absent.js'];
    const page = await get('/');
    const results = {
      outputs: [await testQueue.run(double, 1), await client.run('double', 2), ...streamed, await queue.run('costly', 7)],
      statuses: await Promise.all(paths.map(async (path) => (await get(path)).status)),
      page: page.status + ' ' + (await page.text()),
    };
    for (const part of [testQueue, client, gateway, http, queue]) await part.close();
    return results;
  }`;

/** What `useEveryEntry` gives whether or not the package's files are there. */
export const RESULTS = { outputs: [2, 4, 6, 8], statuses: [200, 200, 200, 404] };
