import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import type { KubeConfig } from '@kubernetes/client-node';
import { didYouMean } from '../../../src/for-cli/basics.js';
import { usageError } from '../../failure.js';
import { readTextFile } from '../../input/read-text.js';

const MAX_FILE_BYTES = 16 * 1024 * 1024;

/**
 * Loads the kubeconfig, reduced to the chosen context. It reads the files as kubectl does: a missing file is skipped,
 * and the first file that defines a name wins. The client library's own search is not used, because it falls back to
 * localhost:8080 when there is no file.
 */
export async function loadKubeconfig(contextGiven: string | undefined): Promise<KubeConfig> {
  const listed = process.env.KUBECONFIG?.split(delimiter).filter(Boolean) ?? [];
  const paths = listed.length > 0 ? listed : [join(homedir(), '.kube', 'config')];
  const found = paths.filter((path) => existsSync(path));
  if (found.length === 0) {
    throw usageError(
      `There is no kubeconfig at ${paths.join(' or ')}, so no cluster was contacted. Set KUBECONFIG to your cluster's.`,
    );
  }
  const { KubeConfig } = await import('./client-library.js');
  const files: KubeConfig[] = [];
  for (const path of found) files.push(await readInto(new KubeConfig(), path));

  const where = found.join(', ');
  const contexts = files.flatMap((file) => file.contexts);
  const known = contexts.map(({ name }) => name);
  const name = contextGiven ?? files.find((file) => file.currentContext)?.currentContext;
  const context = contexts.find((candidate) => candidate.name === name);
  if (!context) {
    const reason = name ? `has no context ${JSON.stringify(name)}` : 'has no current context';
    const choices = known.length > 0 ? ` Choose one with --context: ${known.join(', ')}.` : '';
    throw usageError(`The kubeconfig ${where} ${reason}.${(name && didYouMean(name, known)) || choices}`);
  }
  const cluster = files.flatMap((file) => file.clusters).find((entry) => entry.name === context.cluster);
  if (!cluster || !/^https?:\/\//.test(cluster.server) || !URL.canParse(cluster.server)) {
    throw usageError(`The kubeconfig ${where} gives no server URL for the context ${context.name}.`);
  }
  // A placeholder stands in for a missing user. Without any user, the library would ignore the cluster's certificate
  // authority.
  const user = files.flatMap((file) => file.users).find((entry) => entry.name === context.user) ?? {
    name: '-',
  };
  const config = new KubeConfig();
  config.loadFromOptions({
    // The library accepts a plain HTTP server, such as `kubectl proxy`, only if `skipTLSVerify` is set.
    clusters: [{ ...cluster, skipTLSVerify: cluster.skipTLSVerify || cluster.server.startsWith('http:') }],
    users: [user],
    contexts: [{ ...context, user: user.name }],
    currentContext: context.name,
  });
  return config;
}

async function readInto(config: KubeConfig, path: string): Promise<KubeConfig> {
  const text = await readTextFile(path, MAX_FILE_BYTES);
  if (!/^[ \t]*[^#\s]/m.test(text)) return config;
  try {
    config.loadFromString(text);
  } catch (error) {
    // The message of a YAML error is not shown, because it quotes lines that may hold credentials.
    const { mark, name, message } = error as Error & { mark?: { line: number } };
    if (name !== 'YAMLException') throw usageError(`${path} is not a kubeconfig: ${message}.`);
    throw usageError(`${path}${mark ? `:${mark.line + 1}` : ''} is not valid YAML.`);
  }
  config.makePathsAbsolute(dirname(path));
  return config;
}
