// Creates and reads the Secrets that hold a fleet's tokens, and its Redis password or URL.
import { createHash, randomBytes } from 'node:crypto';
import type { V1Secret } from '@kubernetes/client-node';
import { isMillraceError, MillraceError } from '../../src/for-cli/basics.js';
import { note } from '../output/streams.js';
import type { Cluster } from './cluster/cluster.js';
import type { FleetSpec } from './fleet-spec.js';
import { objectHeader, type KubeObject } from './kinds.js';
import { SECRET_KEYS, type SecretPart } from './objects/pod.js';

type SecretValues = Record<string, string | undefined>;

/**
 * The password is put into a URL and into Redis's configuration without escaping, so only these characters are safe.
 */
const USABLE_PASSWORD = /^[\w.~+/=-]+$/;

export async function readSecret(cluster: Cluster, part: SecretPart): Promise<SecretValues | undefined> {
  const secret = await cluster.get<V1Secret>('Secret', cluster.names.of(part));
  const entries = Object.entries(secret?.data ?? {});
  return (
    secret &&
    Object.fromEntries(entries.map(([key, value]) => [key, Buffer.from(value, 'base64').toString()]))
  );
}

/**
 * Creates the Secrets that are missing. Returns a checksum for each component's pod template, so that its pods are
 * replaced when a value that they read has changed. The checksums of the gateways and the workers also cover a random
 * token, so a weak password in a managed Redis's URL cannot be guessed from them.
 */
export async function ensureSecrets(cluster: Cluster, { redis }: FleetSpec): Promise<Record<string, string>> {
  const tokens = await keepOrGenerate(cluster, 'gateway');
  let redisSecret: string;
  if (typeof redis === 'string') {
    redisSecret = redis;
    await cluster.apply(secretOf(cluster, 'redis-url', { url: redis }), { force: true });
  } else {
    redisSecret = (await keepOrGenerate(cluster, 'redis')).password!;
    if (!USABLE_PASSWORD.test(redisSecret)) {
      const rule = 'may hold only letters, digits and . _ ~ + / = -, and no line end';
      throw new MillraceError('CONFLICT', `The password in Secret ${cluster.names.of('redis')} ${rule}.`);
    }
  }
  const checksum = (...values: unknown[]): string =>
    createHash('sha256').update(JSON.stringify(values)).digest('hex').slice(0, 16);
  return {
    redis: checksum(redisSecret),
    gateway: checksum(redisSecret, tokens['read-token'], tokens.token),
    worker: checksum(redisSecret, tokens['read-token']),
  };
}

/**
 * Returns a Secret's values, and generates them if the Secret does not exist. It uses a create and never an apply, so
 * that even two deployments at once cannot replace each other's values.
 */
async function keepOrGenerate(cluster: Cluster, part: 'gateway' | 'redis'): Promise<SecretValues> {
  const name = cluster.names.of(part);
  let values = await readSecret(cluster, part);
  if (!values) {
    const fresh = Object.fromEntries(SECRET_KEYS[part].map((key) => [key, randomBytes(32).toString('hex')]));
    try {
      await cluster.create(secretOf(cluster, part, fresh));
      note(`Secret ${name} created`);
      return fresh;
    } catch (error) {
      values = isMillraceError(error, 'CONFLICT') ? await readSecret(cluster, part) : undefined;
      if (!values) throw error;
    }
  }
  const missing = SECRET_KEYS[part].find((key) => !values[key]);
  if (missing === undefined) return values;
  const advice = 'Add it, or delete the Secret to have one made.';
  throw new MillraceError('CONFLICT', `Secret ${name} has no key ${missing}. ${advice}`);
}

function secretOf(cluster: Cluster, part: SecretPart, values: Record<string, string>): KubeObject & V1Secret {
  const data = Object.entries(values).map(
    ([key, value]) => [key, Buffer.from(value).toString('base64')] as const,
  );
  const component = part === 'gateway' ? part : 'redis';
  return {
    ...objectHeader('Secret', cluster.names, component, part),
    type: 'Opaque',
    data: Object.fromEntries(data),
  };
}
