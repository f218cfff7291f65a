import { copyFileSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../support/ports.js';
import { buildRelease, CURRENT, OLD_COMMIT } from '../support/releases.js';
import { Journal } from './journal.js';
import { CuttingProxy } from './proxy.js';
import { SingleServer, type Servers } from './servers.js';
import { Service } from './service.js';

export const WORKERS = 3;
export const GATEWAYS = 2;
export const LEASE_MS = 1000;

const HERE = join(CURRENT, 'test/chaos');
const MODULES = ['tasks.js', 'step-tasks.js', 'tenant-tasks.js'].map((name) => join(HERE, name));
/** tasks.js and what it imports. */
const TASK_FILES = ['tasks.js', 'journalled.js', 'flow.js', 'signal-flow.js', 'limits.js'];
// No task here kills its worker, so none may be failed for that, however unlucky it is.
const WORKING = ['--lease', `${LEASE_MS}`, '--concurrency', '48', '--max-redeliveries', '1000'];
// It is under an hour, so that a process that went by its fast clock would delete results.
const RETENTION = ['--retention', '50m'];

/** A durable Redis, workers and gateways. Every connection to Redis or a gateway goes through a proxy. */
export class Fleet {
  readonly workers: Service[] = [];
  readonly gateways: Service[] = [];
  readonly gatewayProxies: CuttingProxy[] = [];
  /** A worker of the last release, which runs only when a fault starts it. */
  oldWorker: Service | undefined;
  readonly #dir = mkdtempSync(join(tmpdir(), 'millrace-chaos-'));
  readonly journal = new Journal(join(this.#dir, 'journal'));
  readonly #all: Service[] = [];
  readonly #killAll = () => this.#all.forEach((service) => service.signal('SIGKILL'));

  constructor(readonly redis: Servers = new SingleServer()) {}

  /** The workers and then the gateways. */
  get services() {
    return [...this.workers, ...this.gateways];
  }

  get crashes() {
    return this.#all.flatMap((service) => service.crashes);
  }

  get log() {
    return this.#all.flatMap((service) => service.log);
  }

  async start(workers = WORKERS, gateways = GATEWAYS) {
    process.once('exit', this.#killAll);
    await this.redis.start();
    while (this.workers.length < workers)
      this.workers.push(await this.#service(CURRENT, 'worker', ...MODULES, ...WORKING));
    while (this.gateways.length < gateways) {
      const port = await freePort();
      this.gatewayProxies.push(await new CuttingProxy([port]).start());
      this.gateways.push(await this.#service(CURRENT, 'gateway', '--listen', `127.0.0.1:${port}`));
    }
    await Promise.all(this.services.map((service) => service.start()));
    if (this.crashes.length > 0) throw new Error(this.crashes.join('\n'));
  }

  /** The tasks are copied to a project of their own, in which `millrace` is the last release. */
  async prepareOldWorker() {
    const [release, project] = [await buildRelease(OLD_COMMIT), join(this.#dir, 'old')];
    mkdirSync(join(project, 'node_modules'), { recursive: true });
    symlinkSync(release, join(project, 'node_modules/millrace'));
    writeFileSync(join(project, 'package.json'), '{ "type": "module" }');
    for (const name of TASK_FILES) copyFileSync(join(HERE, name), join(project, name));
    return (this.oldWorker = await this.#service(release, 'worker', join(project, 'tasks.js'), ...WORKING));
  }

  /** Kills every process, Redis included, and then starts them all again. */
  async blackOut(whileDown: () => Promise<unknown>) {
    await Promise.all([...this.redis.nodes, ...this.services].map((victim) => victim.kill()));
    await whileDown();
    await Promise.all(this.redis.nodes.map((node) => node.start()));
    await Promise.all(this.services.map((service) => service.start()));
  }

  async stop() {
    process.off('exit', this.#killAll);
    await Promise.all(this.#all.map((service) => service.retire()));
    for (const { options } of this.#all) options.redisProxy.stop();
    for (const proxy of this.gatewayProxies) proxy.stop();
    await Promise.all(this.redis.nodes.map((node) => node.stop()));
    this.journal.close();
    rmSync(this.#dir, { recursive: true, force: true });
  }

  async #service(release: string, ...args: string[]) {
    const service = new Service({
      release,
      args: [...args, ...RETENTION, '--redis', this.redis.url],
      dir: this.#dir,
      journal: this.journal.path,
      redisProxy: await new CuttingProxy(this.redis.nodes.map(({ port }) => port)).start(),
    });
    this.#all.push(service);
    return service;
  }
}
