import { isIP } from 'node:net';
import { checkServerIdentity, type ConnectionOptions, type PeerCertificate } from 'node:tls';
import { loadCertificates } from './certificates.js';
import type { RedisUrl } from './url.js';

/** Returns the TLS options for every connection that a Redis URL leads to, or undefined if the URL does not use TLS. */
export function tlsOptionsOf({ kind, hosts, tls }: RedisUrl): ConnectionOptions | undefined {
  if (!tls) return undefined;
  const { serverName, verify } = tls;
  // All nodes of a Cluster, and all Sentinels, share these options. So no single host's name can be requested of them.
  const requestedName = serverName ?? (kind === 'single' ? hosts[0]!.host : undefined);
  return {
    ...loadCertificates(tls),
    // The option is never set to true, so that NODE_TLS_REJECT_UNAUTHORIZED keeps its usual effect.
    ...(!verify && { rejectUnauthorized: false }),
    // TLS forbids an IP address as the server name that a client requests.
    servername: requestedName === undefined || isIP(requestedName) ? undefined : requestedName,
    // Nodes mostly announce IP addresses, while their certificates name hosts. A certificate for one of the URL's hosts
    // is accepted from any node, because that host is already trusted to say where the nodes are.
    checkServerIdentity: (node, certificate) =>
      checkNames(serverName ? [serverName] : [...hosts.map(({ host }) => host), node], certificate),
  };
}

/** Returns undefined if the certificate is valid for any of the names, and otherwise the error for the first name. */
function checkNames(names: readonly string[], certificate: PeerCertificate): Error | undefined {
  const errors = names.map((name) => checkServerIdentity(name, certificate));
  return errors.every(Boolean) ? errors[0] : undefined;
}
