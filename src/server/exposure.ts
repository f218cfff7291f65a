// Keeps a server that has no authentication from listening where other machines can reach it. `startGateway` and
// `startHttp` make this check before they bind their ports.

import { BlockList, isIP } from 'node:net';
import { MillraceError } from '../model/errors.js';
import { formatAddress, parseAddress } from '../wire/address.js';

/**
 * The error that `refuseExposedAddress` throws. The `millrace` command catches it and uses `address` to give advice
 * that names flags instead of options.
 */
export class ExposedAddressError extends MillraceError {
  readonly address: string;

  constructor(address: string) {
    const reason = `options.listen is ${address}, where anybody who can reach it could push and read tasks.`;
    const advice = 'Give a token, demand client certificates, or allow it with insecure.';
    super('INVALID_INPUT', `${reason} ${advice}`, { path: 'options.listen' });
    this.address = address;
  }
}

/** Throws unless `listen` is a loopback address. Call it only for a server that would let anybody in. */
export function refuseExposedAddress(listen: unknown): void {
  const address = parseAddress(listen, 'options.listen', 0);
  if (isLoopback(address.host)) return;
  throw new ExposedAddressError(formatAddress(address));
}

/**
 * Whether only this machine can reach `host`. Of host names only `localhost` counts, because any other name may
 * resolve to any address.
 */
export function isLoopback(host: string): boolean {
  if (!isIP(host)) return host.toLowerCase() === 'localhost';
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(host, isIP(host) === 6 ? 'ipv6' : 'ipv4');
}
