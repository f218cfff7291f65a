import { request as requestHttp, type IncomingMessage } from 'node:http';
import { request as requestHttps, type RequestOptions } from 'node:https';
import { text } from 'node:stream/consumers';
import type { KubeConfig } from '@kubernetes/client-node';
import { isMillraceError, messageOf, MillraceError } from '../../../src/for-cli/basics.js';
import type { Settings } from '../../settings/settings.js';
import { KINDS, titleOf, type KubeKind, type KubeObject } from '../kinds.js';
import { FleetNames } from '../names.js';
import { escapeForYaml } from '../yaml-text.js';
import { loadKubeconfig } from './kubeconfig.js';
import { refusal, unreachable } from './refusals.js';

const FIELD_MANAGER = 'millrace';
const IDLE_TIMEOUT_MS = 30_000;
const METADATA_ONLY = 'application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1,application/json';

type ClusterQuery = Record<string, string | number | boolean | undefined>;

interface ClusterRequest {
  /** What the request does, in words that complete the message "The cluster refused to …". */
  action: string;
  path: string;
  method?: string;
  query?: ClusterQuery;
  headers?: Record<string, string>;
  body?: object;
}

/**
 * A client of the Kubernetes API for one fleet in one namespace. The Kubernetes client library supplies credentials,
 * proxies and TLS. Its typed calls are not used, because they have no time limit and they drop the `from` field of a
 * NetworkPolicy that is given as plain data.
 */
export class Cluster {
  readonly names: FleetNames;
  readonly config: KubeConfig;
  readonly namespace: string;

  private constructor(names: FleetNames, config: KubeConfig) {
    this.names = names;
    this.config = config;
    this.namespace = names.namespace ?? config.contexts[0]!.namespace ?? 'default';
  }

  static async open(settings: Settings): Promise<Cluster> {
    return new Cluster(new FleetNames(settings), await loadKubeconfig(settings.text('context')));
  }

  /** The namespace and the context, in words for a message. */
  get place(): string {
    return `namespace ${this.namespace} of ${this.config.currentContext}`;
  }

  noFleet(): MillraceError {
    const advice = 'Run "millrace deploy", or check --namespace, --fleet and --context.';
    return new MillraceError(
      'NOT_FOUND',
      `There is no fleet ${this.names.fleet} in ${this.place}. ${advice}`,
    );
  }

  get<T = object>(kind: KubeKind, name: string): Promise<(KubeObject & T) | undefined> {
    const request = { action: `read ${kind} ${name}`, path: this.#path(kind, name) };
    return this.#json<KubeObject & T>(request).catch(ignoreNotFound);
  }

  /**
   * Lists objects of one kind. Without a query, it lists the fleet's own. A kind that the cluster lacks gives an
   * empty list.
   */
  async list<T = object>(
    kind: KubeKind,
    query?: ClusterQuery,
    { metadataOnly = false } = {},
  ): Promise<(KubeObject & T)[]> {
    const answer = await this.#json<{ items: (KubeObject & T)[] | null }>({
      action: `list ${KINDS[kind][1]}`,
      path: this.#path(kind),
      query: query ?? { labelSelector: this.names.selector() },
      headers: metadataOnly ? { accept: METADATA_ONLY } : {},
    }).catch(ignoreNotFound);
    return (answer?.items ?? []).map((item) => ({ ...item, kind }));
  }

  create<T extends KubeObject>(object: T): Promise<T> {
    return this.#json({
      action: `create ${titleOf(object)}`,
      method: 'POST',
      path: this.#path(object.kind),
      query: { fieldManager: FIELD_MANAGER },
      headers: { 'content-type': 'application/json' },
      body: object,
    });
  }

  /** Creates or updates an object with server-side apply. `force` takes over fields that another manager owns. */
  apply(object: KubeObject, { force = false, dryRun = false } = {}): Promise<KubeObject> {
    return this.#json({
      action: `apply ${titleOf(object)}`,
      method: 'PATCH',
      path: this.#path(object.kind, object.metadata.name),
      query: {
        fieldManager: FIELD_MANAGER,
        fieldValidation: 'Strict',
        force,
        dryRun: dryRun ? 'All' : undefined,
      },
      headers: { 'content-type': 'application/apply-patch+yaml' },
      body: object,
    });
  }

  async scale(deployment: string, replicas: number): Promise<void> {
    await this.#json({
      action: `scale Deployment ${deployment}`,
      method: 'PATCH',
      path: `${this.#path('Deployment', deployment)}/scale`,
      query: { fieldManager: `${FIELD_MANAGER}-scale` },
      headers: { 'content-type': 'application/merge-patch+json' },
      body: { spec: { replicas } },
    });
  }

  /**
   * Deletes an object if it still exists. The uid protects another object that has taken the name since this one was
   * listed.
   */
  async delete(object: KubeObject): Promise<void> {
    const { name, uid } = object.metadata;
    await this.#json({
      action: `delete ${titleOf(object)}`,
      method: 'DELETE',
      path: this.#path(object.kind, name),
      headers: { 'content-type': 'application/json' },
      body: {
        apiVersion: 'v1',
        kind: 'DeleteOptions',
        propagationPolicy: 'Background',
        preconditions: { uid },
      },
    }).catch(ignoreNotFound);
  }

  async log(pod: string, query: ClusterQuery): Promise<IncomingMessage> {
    const path = `${this.#path('Pod', pod)}/log`;
    const response = await this.#send({ action: `read the log of ${pod}`, path, query });
    // A followed log may be silent for a long time, so it has no idle timeout.
    if (query.follow) response.socket?.setTimeout(0);
    return response;
  }

  get #server(): string {
    return this.config.clusters[0]!.server;
  }

  #path(kind: KubeKind, name?: string): string {
    const [version, plural] = KINDS[kind];
    const scope = kind === 'Namespace' ? [] : ['namespaces', this.namespace];
    const steps = [...scope, plural, ...(name === undefined ? [] : [name])].map(encodeURIComponent);
    return `/${version === 'v1' ? 'api' : 'apis'}/${version}/${steps.join('/')}`;
  }

  async #json<T>(request: ClusterRequest): Promise<T> {
    const response = await this.#send(request);
    try {
      return JSON.parse(await text(response)) as T;
    } catch (error) {
      throw unreachable(this.#server, error instanceof SyntaxError ? 'its answer is not JSON' : error);
    }
  }

  async #send({
    action,
    path,
    method = 'GET',
    query = {},
    headers,
    body,
  }: ClusterRequest): Promise<IncomingMessage> {
    const url = new URL(this.#server + path);
    for (const [name, value] of Object.entries(query)) {
      if (value !== undefined) url.searchParams.set(name, String(value));
    }
    const payload = Buffer.from(body ? escapeForYaml(JSON.stringify(body)) : '');
    const options: RequestOptions = {
      method,
      headers: { accept: 'application/json, */*', 'content-length': payload.length, ...headers },
      timeout: IDLE_TIMEOUT_MS,
    };
    await this.config.applyToHTTPSOptions(options).catch((cause: unknown) => {
      const message = `Cannot get the credentials of ${this.config.currentContext}: ${messageOf(cause)}`;
      throw new MillraceError('UNAUTHENTICATED', message, { cause });
    });
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const request = (url.protocol === 'https:' ? requestHttps : requestHttp)(url, options, resolve);
      request.on('timeout', () => request.destroy(new Error(`no answer within ${IDLE_TIMEOUT_MS / 1000}s`)));
      request.on('error', (error) => reject(unreachable(this.#server, error))).end(payload);
    });
    if (response.statusCode! < 300) return response;
    throw refusal(action, response.statusCode!, await text(response).catch(() => ''));
  }
}

function ignoreNotFound(error: unknown): undefined {
  if (!isMillraceError(error, 'NOT_FOUND')) throw error;
  return undefined;
}

/** A `catch` handler for a read that is useful but not needed, and that a narrow role may forbid. */
export function ignoreForbidden(error: unknown): undefined {
  if (!isMillraceError(error, 'PERMISSION_DENIED')) throw error;
  return undefined;
}
