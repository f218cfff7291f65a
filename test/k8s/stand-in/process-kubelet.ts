import { execFile, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { delimiter, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { onTestFinished } from 'vitest';
import { folderWith, ROOT } from '../../cli/processes.js';
import { freePort } from '../../support/ports.js';
import { podStatus, type Kubelet } from './controllers.js';
import type { Objects } from './objects.js';

const PROBE_PERIOD_MS = 100;

export interface Container {
  readonly ports: Map<number, number>;
  child?: ChildProcess;
  log: string;
  exitCode?: number | null;
  /** Failures of the liveness probe after the start-up probe had passed. */
  livenessFailures: number;
  /** Runs one of the container's own probes or hooks. */
  act?: (action: any) => Promise<boolean>;
}

/**
 * Runs each container's own command, with its own environment and volumes, as a local process. Its ports and
 * the names of Services become free loopback ports, and its mount paths become temporary folders.
 */
export class ProcessKubelet implements Kubelet {
  /** The containers by their pod's uid, including those that have ended. */
  readonly containers = new Map<string, Container>();
  /** The working folder of each image that is built on the Dockerfile. */
  readonly images = new Map<string, string>();
  /** The folder for the pods' files. It is outside the checkout, so that they cannot reach its node_modules. */
  readonly folder = folderWith({});
  readonly #redisPort = freePort();
  #isOver = false;

  constructor(readonly objects: Objects) {
    mkdirSync(join(this.folder, 'bin'));
    symlinkSync(join(ROOT, 'dist/cli/main.js'), join(this.folder, 'bin/millrace'));
    onTestFinished(async () => {
      this.#isOver = true;
      const live = [...this.containers.values()].filter(
        ({ child, exitCode }) => child && exitCode === undefined,
      );
      await Promise.all(live.map(({ child }) => (child!.kill('SIGKILL'), once(child!, 'close'))));
    });
  }

  of(pod: any) {
    return this.containers.get(pod.metadata.uid)!;
  }

  log(pod: any) {
    return this.of(pod).log;
  }

  portOf(pod: any, port: number) {
    return this.of(pod).ports.get(port)!;
  }

  start(pod: any) {
    const container: Container = { ports: new Map(), log: '', livenessFailures: 0 };
    this.containers.set(pod.metadata.uid, container);
    this.#run(pod, container).catch((error) => {
      pod.status = podStatus(pod, {
        state: { waiting: { reason: 'CreateContainerConfigError', message: error.stack } },
      });
    });
  }

  async stop(pod: any) {
    const container = this.of(pod);
    const { child } = container;
    if (!child || container.exitCode !== undefined) return;
    const closed = once(child, 'close');
    const deadline = setTimeout(() => child.kill('SIGKILL'), pod.spec.terminationGracePeriodSeconds * 1000);
    const preStop = pod.spec.containers[0].lifecycle?.preStop;
    if (preStop) await container.act!(preStop);
    child.kill('SIGTERM');
    await closed;
    clearTimeout(deadline);
  }

  async #run(pod: any, container: Container) {
    const [spec] = pod.spec.containers;
    const redisPort = await this.#redisPort;
    for (const { containerPort } of spec.ports) {
      container.ports.set(containerPort, spec.name === 'redis' ? redisPort : await freePort());
    }
    const mounts = new Map<string, string>(
      spec.volumeMounts.map((mount: any) => [mount.mountPath, this.#mount(pod, mount.name)]),
    );
    const services = this.objects.list('Service').map(({ metadata }) => metadata.name);
    const local = (text: string) =>
      text
        .replace(/^\/\w+/, (path) => mounts.get(path) ?? path)
        .replace(/@([\w-]+):6379$/, (whole, host) => (services.includes(host) ? '@127.0.0.1:6379' : whole))
        .replace(/^0\.0\.0\.0:(\d+)$/, (_, port) => `127.0.0.1:${container.ports.get(Number(port))}`)
        .replace(/\b6379\b/, `${redisPort}`);
    const variables = this.#variables(pod);
    const image = this.images.get(spec.image);
    const path = [...(image ? [join(this.folder, 'bin')] : []), dirname(process.execPath), process.env.PATH];
    const options = {
      cwd: spec.workingDir ? local(spec.workingDir) : (image ?? this.folder),
      env: {
        PATH: path.join(delimiter),
        TMPDIR: mounts.get('/tmp'),
        ...Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, local(value)])),
      },
    };
    const [program, ...args] = [...spec.command, ...spec.args].map((word) => local(expand(word, variables)));
    if (spec.name === 'redis') args.push('--bind', '127.0.0.1');
    container.act = (action) => {
      const { httpGet, tcpSocket, exec } = action;
      const named = spec.ports.find(({ name }: any) => name === (httpGet ?? tcpSocket)?.port);
      const port = container.ports.get(named?.containerPort)!;
      if (httpGet)
        return fetch(`http://127.0.0.1:${port}${httpGet.path}`).then(
          async (r) => (await r.text(), r.ok),
          () => false,
        );
      if (exec)
        return succeeds(promisify(execFile)(exec.command[0], exec.command.slice(1).map(local), options));
      const socket = connect(port, '127.0.0.1');
      return succeeds(once(socket, 'connect')).finally(() => socket.destroy());
    };
    if (this.#isOver || pod.metadata.deletionTimestamp) return;
    const child = (container.child = spawn(program, args, options));
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (container.log += data));
    child.once('close', (code) => (container.exitCode = code));
    await this.#probe(pod, container);
  }

  /** Nothing is restarted, so a container that ends is reported as one that has crashed often. */
  async #probe(pod: any, container: Container) {
    const [{ startupProbe, readinessProbe, livenessProbe }] = pod.spec.containers;
    for (let hasStarted = false; container.exitCode === undefined; await sleep(PROBE_PERIOD_MS)) {
      hasStarted ||= await container.act!(startupProbe);
      const ready = hasStarted && (await container.act!(readinessProbe));
      if (hasStarted && !(await container.act!(livenessProbe)) && !pod.metadata.deletionTimestamp)
        container.livenessFailures++;
      pod.status = podStatus(pod, { state: { running: {} } }, ready);
    }
    pod.status = podStatus(pod, { restartCount: 3, state: { terminated: { exitCode: container.exitCode } } });
  }

  #variables(pod: any) {
    const [{ env, envFrom = [] }] = pod.spec.containers;
    const secret = (name: string) =>
      Object.entries<string>(this.objects.find('Secret', name).data).map(([key, value]) => [
        key,
        atob(value),
      ]);
    const variables: Record<string, string> = Object.fromEntries(
      envFrom.flatMap((from: any) => secret(from.secretRef.name)),
    );
    for (const { name, value, valueFrom: { secretKeyRef, fieldRef } = {} as any } of env) {
      if (secretKeyRef)
        variables[name] = new Map(secret(secretKeyRef.name) as [string, string][]).get(secretKeyRef.key)!;
      else
        variables[name] = fieldRef
          ? pod.metadata[fieldRef.fieldPath.split('.')[1]]
          : expand(value, variables);
    }
    return variables;
  }

  #mount(pod: any, name: string) {
    const { persistentVolumeClaim, projected } = pod.spec.volumes.find((volume: any) => volume.name === name);
    const folder = join(this.folder, persistentVolumeClaim?.claimName ?? `${pod.metadata.name}-${name}`);
    mkdirSync(folder, { recursive: true });
    for (const { configMap } of projected?.sources ?? []) {
      const { data = {}, binaryData = {} } = this.objects.find('ConfigMap', configMap.name);
      // As on a node, each file is a link into a hidden folder.
      mkdirSync(join(folder, '..data'), { recursive: true });
      for (const key of Object.keys({ ...data, ...binaryData })) {
        writeFileSync(join(folder, '..data', key), data[key] ?? Buffer.from(binaryData[key], 'base64'), {
          mode: 0o444,
        });
        symlinkSync(join('..data', key), join(folder, key));
      }
    }
    return folder;
  }
}

/** Expands `$(NAME)` and `$$` as Kubernetes does. */
function expand(text: string, variables: Record<string, string>) {
  return text.replace(/\$\$|\$\((\w+)\)/g, (whole, name) => (name ? (variables[name] ?? whole) : '$'));
}

const succeeds = (work: Promise<unknown>) =>
  work.then(
    () => true,
    () => false,
  );
