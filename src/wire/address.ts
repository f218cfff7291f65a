// Parses and formats the `HOST:PORT` addresses at which servers listen and to which clients connect.
import { isIPv6 } from 'node:net';
import { show } from '../model/checks.js';
import { invalid } from '../model/errors.js';

export const DEFAULT_ADDRESS = '127.0.0.1:50051';

export interface HostAndPort {
  readonly host: string;
  readonly port: number;
}

const ADDRESS_PATTERN = /^(?:(?:\[(?<ipv6>[^\]]+)\]|(?<name>[\w.-]*)):)?(?<port>\d{1,5})$/;

/**
 * Parses `HOST:PORT`, with an IPv6 host in brackets. `PORT` or `:PORT` alone means the loopback address. A server
 * passes 0 as `lowestPort`, since port 0 asks the system for a free port.
 */
export function parseAddress(value: unknown, path: string, lowestPort = 1): HostAndPort {
  const text = typeof value === 'string' || typeof value === 'number' ? String(value).trim() : '';
  const { ipv6, name, port } = ADDRESS_PATTERN.exec(text)?.groups ?? {};
  if (Number(port) >= lowestPort && Number(port) <= 65_535 && (ipv6 === undefined || isIPv6(ipv6))) {
    return { host: ipv6 ?? (name || '127.0.0.1'), port: Number(port) };
  }
  throw invalid(path, `must be HOST:PORT, such as '${DEFAULT_ADDRESS}', not ${show(value)}.`);
}

export function formatAddress({ host, port }: HostAndPort): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}
