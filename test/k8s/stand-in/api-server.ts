import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createServer } from 'node:https';
import { connect, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { text } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';
import { parse } from 'yaml';
import { folderWith } from '../../cli/processes.js';
import { makeCertificates } from '../../support/certificates.js';
import { admit } from '../rules.js';
import { Controllers, type Kubelet } from './controllers.js';
import { Objects, Refusal } from './objects.js';

export const BEARER = 'cluster-credential';

const RESOURCES: Record<string, string> = {
  'v1/namespaces': 'Namespace',
  'v1/secrets': 'Secret',
  'v1/configmaps': 'ConfigMap',
  'v1/services': 'Service',
  'v1/pods': 'Pod',
  'v1/events': 'Event',
  'v1/persistentvolumeclaims': 'PersistentVolumeClaim',
  'apps/v1/deployments': 'Deployment',
  'apps/v1/replicasets': 'ReplicaSet',
  'apps/v1/statefulsets': 'StatefulSet',
  'autoscaling/v2/horizontalpodautoscalers': 'HorizontalPodAutoscaler',
  'networking.k8s.io/v1/networkpolicies': 'NetworkPolicy',
  'policy/v1/poddisruptionbudgets': 'PodDisruptionBudget',
  'keda.sh/v1alpha1/scaledobjects': 'ScaledObject',
  'keda.sh/v1alpha1/triggerauthentications': 'TriggerAuthentication',
};
const PATH =
  /^\/(?:api\/(v1)|apis\/([^/]+\/[^/]+))(?:\/namespaces\/([^/]+)(?=\/))?\/([^/]+)(?:\/([^/]+))?(?:\/(\w+))?$/;

/** A stand-in for the Kubernetes API server, on loopback, for the running test. */
export class ApiServer {
  readonly objects = new Objects();
  /** The requests so far, such as `patch deployments/scale millrace-worker`. Dry runs are left out. */
  readonly requests: string[] = [];
  /** Requests that the user's role does not allow. */
  forbidden?: RegExp;
  hasKeda = false;
  /** Points a command at this server, and at no kubeconfig of the developer's. */
  env!: { KUBECONFIG: string; HOME: string };
  readonly kubelet: Kubelet;

  constructor(kubeletOn: (objects: Objects) => Kubelet) {
    this.kubelet = kubeletOn(this.objects);
  }

  async start() {
    const { ca, cert, key } = await makeCertificates();
    const server = createServer({ cert, key }, (request, response) => {
      this.#answer(request, response).catch((error) => {
        const { code = 500, reason, message } = error;
        response
          .writeHead(code)
          .end(JSON.stringify({ kind: 'Status', status: 'Failure', code, reason, message }));
      });
    });
    const tunnels = new WebSocketServer({ noServer: true, handleProtocols: () => 'v4.channel.k8s.io' });
    server.on('upgrade', (request, socket, head) => this.#forward(tunnels, request, socket, head));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const controllers = new Controllers(this.objects, this.kubelet);
    const ticker = setInterval(() => controllers.reconcile(), 10);
    onTestFinished(() => {
      clearInterval(ticker);
      for (const tunnel of tunnels.clients) tunnel.terminate();
      server.close().closeAllConnections();
    });
    const cluster = {
      server: `https://127.0.0.1:${(server.address() as AddressInfo).port}`,
      'certificate-authority': 'ca.pem',
    };
    const kubeconfig = {
      clusters: [{ name: 'stand-in', cluster }],
      users: [
        { name: 'ada', user: { token: BEARER } },
        { name: 'expired', user: { token: 'expired-credential' } },
      ],
      contexts: [
        { name: 'test', context: { cluster: 'stand-in', user: 'ada', namespace: 'shop' } },
        { name: 'expired', context: { cluster: 'stand-in', user: 'expired' } },
      ],
      'current-context': 'test',
    };
    const home = folderWith({ kubeconfig: JSON.stringify(kubeconfig), 'ca.pem': ca });
    this.env = { KUBECONFIG: join(home, 'kubeconfig'), HOME: home };
    return this;
  }

  secret(name: string, key: string) {
    return Buffer.from(this.objects.find('Secret', name).data[key], 'base64').toString();
  }

  pods(component: string) {
    return this.objects.list('Pod').filter((pod) => pod.spec.containers[0].name === component);
  }

  #route(request: IncomingMessage) {
    if (request.headers.authorization !== `Bearer ${BEARER}`)
      throw new Refusal(401, 'Unauthorized', 'Unauthorized');
    const { pathname, searchParams: query } = new URL(request.url!, 'https://stand-in');
    const [, core, group, namespace, plural, name, part] = PATH.exec(pathname) ?? [];
    const kind = RESOURCES[`${core ?? group}/${plural}`];
    if (!kind || (group?.startsWith('keda') && !this.hasKeda)) {
      throw new Refusal(404, 'NotFound', 'the server could not find the requested resource');
    }
    const verb =
      { GET: name ? 'get' : 'list', POST: 'create' }[request.method!] ?? request.method!.toLowerCase();
    const resource = part ? `${plural}/${part}` : plural;
    const summary = `${verb} ${resource} ${name ?? ''}`.trim();
    if (this.forbidden?.test(summary)) {
      const message = `${plural} is forbidden: User "ada" cannot ${verb} resource "${resource}" in the namespace "${namespace}"`;
      throw new Refusal(403, 'Forbidden', message);
    }
    if (!query.has('dryRun')) this.requests.push(summary);
    const existing = () => {
      const object = this.objects.find(kind, name, namespace);
      if (!object) throw new Refusal(404, 'NotFound', `${plural} "${name}" not found`);
      return object;
    };
    return { verb, kind, namespace, name, part, query, existing };
  }

  async #answer(request: IncomingMessage, response: ServerResponse) {
    const body = parse(await text(request));
    const { verb, kind, namespace, name, part, query, existing } = this.#route(request);
    const reply = (value: unknown) =>
      void response.setHeader('content-type', 'application/json').end(JSON.stringify(value));
    const manager = query.get('fieldManager');
    const expectType = (type: string) => {
      if (request.headers['content-type'] !== type)
        throw new Refusal(415, 'UnsupportedMediaType', `expected ${type}`);
    };
    if (part === 'log') return this.#log(existing(), query, response);
    if (verb === 'get') return reply(existing());
    if (verb === 'list') {
      const metadataOnly = request.headers.accept?.includes('as=PartialObjectMetadataList');
      const matches = this.objects.list(kind, namespace).filter((object) => isSelected(object, query));
      return reply({
        items: matches.map(({ kind, ...rest }) => (metadataOnly ? { metadata: rest.metadata } : rest)),
      });
    }
    if (verb === 'delete') {
      if (body.preconditions.uid !== existing().metadata.uid)
        throw new Refusal(409, 'Conflict', 'Precondition failed');
      this.objects.remove(existing());
      return reply({ kind: 'Status', status: 'Success' });
    }
    if (part === 'scale') {
      expectType('application/merge-patch+json');
      return reply({
        kind: 'Scale',
        spec: { replicas: this.objects.patch(existing(), body, manager!).spec.replicas },
      });
    }
    expectType(verb === 'create' ? 'application/json' : 'application/apply-patch+yaml');
    const { metadata } = body;
    if (
      !manager ||
      body.kind !== kind ||
      (name ?? metadata.name) !== metadata.name ||
      (metadata.namespace ?? namespace) !== namespace
    ) {
      throw new Refusal(400, 'BadRequest', 'the object does not match the URL, or fieldManager is missing');
    }
    if (namespace && !this.objects.find('Namespace', namespace)) {
      throw new Refusal(404, 'NotFound', `namespaces "${namespace}" not found`);
    }
    if (verb === 'create' && this.objects.find(kind, metadata.name, namespace)) {
      throw new Refusal(409, 'AlreadyExists', `"${metadata.name}" already exists`);
    }
    try {
      admit(body);
    } catch (error) {
      throw new Refusal(422, 'Invalid', (error as Error).message);
    }
    const options = { force: query.get('force') === 'true', dryRun: query.has('dryRun') };
    reply(this.objects.apply({ ...body, metadata: { ...metadata, namespace } }, manager, options));
  }

  #log(pod: any, query: URLSearchParams, response: ServerResponse) {
    const read = () => this.kubelet.log(pod, query.get('previous') === 'true');
    const lines = read().split(/(?<=\n)/);
    response.write(
      lines.slice(Math.max(0, lines.length - Number(query.get('tailLines') ?? Infinity))).join(''),
    );
    if (query.get('follow') !== 'true') return void response.end();
    let sent = read().length;
    const ticker = setInterval(() => {
      response.write(read().slice(sent));
      sent = read().length;
      if (!this.objects.find('Pod', pod.metadata.name)) response.end();
    }, 10);
    response.on('error', () => {}).once('close', () => clearInterval(ticker));
  }

  /** Channel 0 carries the data and channel 1 errors. Each begins with the port's number. */
  #forward(tunnels: WebSocketServer, request: IncomingMessage, socket: Duplex, head: Buffer) {
    try {
      const { query, existing } = this.#route(request);
      const port = Number(query.get('ports'));
      const target = this.kubelet.portOf(existing(), port);
      tunnels.handleUpgrade(request, socket, head, (tunnel: any) => {
        const upstream = connect({ port: target, host: '127.0.0.1', noDelay: true });
        for (const channel of [0, 1]) tunnel.send(Buffer.of(channel, port & 255, port >> 8));
        upstream.on('data', (data) => tunnel.send(Buffer.concat([Buffer.of(0), data])));
        upstream.on('error', () => {}).on('close', () => tunnel.close());
        tunnel.on('message', (data: Buffer) => data[0] === 0 && upstream.write(data.subarray(1)));
        tunnel.on('error', () => {}).on('close', () => upstream.destroy());
      });
    } catch (error) {
      socket.end(`HTTP/1.1 ${(error as Refusal).code} Refused\r\n\r\n`);
    }
  }
}

function isSelected(object: any, query: URLSearchParams) {
  const terms = (name: string) =>
    query
      .get(name)
      ?.split(',')
      .map((term) => term.split('=')) ?? [];
  return (
    terms('labelSelector').every(([key, value]) => object.metadata.labels?.[key] === value) &&
    terms('fieldSelector').every(
      ([path, value]) => path.split('.').reduce((node, key) => node?.[key], object) === value,
    )
  );
}
