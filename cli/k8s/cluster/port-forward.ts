// Reaches a deployed gateway from outside the cluster, as `kubectl port-forward` does.
import { once } from 'node:events';
import { createServer, type AddressInfo, type Socket } from 'node:net';
import { PassThrough } from 'node:stream';
import type { V1Pod } from '@kubernetes/client-node';
import { endsWithin, ignore, messageOf, MillraceError } from '../../../src/for-cli/basics.js';
import type { Settings } from '../../settings/settings.js';
import { isReady } from '../health/pods.js';
import { PORTS } from '../names.js';
import { readSecret } from '../secrets.js';
import { Cluster } from './cluster.js';
import { refusal } from './refusals.js';

const OPEN_TIMEOUT_MS = 10_000;

export interface ForwardedGateway {
  /** The local address that leads to the gateway. It is on loopback. */
  readonly address: string;
  readonly token: string;
  /** A kubectl command with which the user can print the fleet's token. */
  readonly tokenCommand: string;
  close(): void;
}

interface PodTunnel {
  readonly toPod: PassThrough;
  /** The bytes from the pod. This stream ends when the tunnel closes. */
  readonly fromPod: PassThrough;
  close(): void;
}

interface WebSocketLike {
  on(event: 'close', listener: () => void): void;
  terminate(): void;
}

/**
 * Opens the local port `from`, and forwards it to the port `to` of the fleet's gateway. Each connection goes to a pod
 * that is ready at that time. Without `ownToken`, the token is read from the fleet's Secret.
 */
export async function forwardGateway(
  settings: Settings,
  ownToken?: string,
  { to = PORTS.grpc as number, from = 0 } = {},
): Promise<ForwardedGateway> {
  const cluster = await Cluster.open(settings);
  const token = ownToken ?? (await readSecret(cluster, 'gateway'))?.token;
  if (token === undefined) throw cluster.noFleet();
  // The first tunnel is opened before it is needed, so that a refusal by the cluster is reported as one. Later it
  // would look like a gateway that does not answer.
  const spare = [await openTunnel(cluster, to)];
  const sockets = new Set<Socket>();
  const forward = async (socket: Socket): Promise<void> => {
    const tunnel = spare.pop() ?? (await openTunnel(cluster, to));
    if (socket.destroyed) return tunnel.close();
    socket.once('close', tunnel.close).pipe(tunnel.toPod);
    tunnel.fromPod.pipe(socket);
  };
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.add(socket);
    socket.on('error', ignore).once('close', () => sockets.delete(socket));
    forward(socket).catch(() => socket.destroy());
  });
  await once(server.listen(from, '127.0.0.1'), 'listening');
  return {
    address: `127.0.0.1:${(server.address() as AddressInfo).port}`,
    token,
    tokenCommand: `kubectl get secret ${cluster.names.of('gateway')} -n ${cluster.namespace} -o jsonpath='{.data.token}' | base64 -d`,
    close() {
      server.close();
      spare.pop()?.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}

async function openTunnel(cluster: Cluster, port: number): Promise<PodTunnel> {
  const pods = await cluster.list<V1Pod>('Pod', { labelSelector: cluster.names.selector('gateway') });
  const pod = pods.find((candidate) => isReady(candidate) && !candidate.metadata.deletionTimestamp);
  if (!pod)
    throw new MillraceError('UNAVAILABLE', `No gateway is ready in ${cluster.place}. See "millrace status".`);
  const { name } = pod.metadata;
  const { PortForward } = await import('./client-library.js');
  const toPod = new PassThrough();
  const fromPod = new PassThrough();
  const opening = new PortForward(cluster.config).portForward(
    cluster.namespace,
    name,
    [port],
    fromPod,
    null,
    toPod,
  );
  const failure = (reason: string): MillraceError => {
    const status = /^Unexpected server response: (\d+)/.exec(reason)?.[1];
    if (status) return refusal(`forward a port of ${name}`, Number(status), '');
    return new MillraceError('UNAVAILABLE', `Cannot forward a port of ${name}: ${reason}.`);
  };
  if (!(await endsWithin(opening, OPEN_TIMEOUT_MS))) throw failure('the cluster does not answer');
  const socket = (await opening.catch((event: { message?: string }) => {
    throw failure(event.message ?? messageOf(event));
  })) as WebSocketLike;
  socket.on('close', () => fromPod.end());
  return { toPod, fromPod, close: () => socket.terminate() };
}
