import { isIP } from 'node:net';
import { show } from '../model/checks.js';
import { invalid } from '../model/errors.js';
import { checkAllowList } from './options.js';

interface HostRule {
  readonly host: string;
  /** Whether the rule matches the subdomains of `host`, in which case it does not match `host` itself. */
  readonly subdomains: boolean;
  /** The allowed port. If it is undefined, every port is allowed. */
  readonly port: number | undefined;
}

/** Matches an item of the allow-list: an optional `*.`, a name or a bracketed IPv6 address, and an optional port. */
const ENTRY = /^(\*\.)?(\[[\da-f:.]+\]|[^\s:/\\?#@*[\]]+)(?::(\d{1,5}))?$/i;
const MAX_PORT = 65_535;

/** The allow-list of the built-in task `http`: the hosts and ports that its requests may go to. */
export class HostList {
  readonly #rules: readonly HostRule[];

  constructor(entries: readonly string[], path: string) {
    this.#rules = checkAllowList(entries, path).map((entry, index) => parseRule(entry, `${path}[${index}]`));
  }

  allows(url: URL): boolean {
    const name = hostOf(url);
    const urlPort = Number(url.port || (url.protocol === 'https:' ? 443 : 80));
    return this.#rules.some(
      ({ host, subdomains, port = urlPort }) =>
        port === urlPort && (subdomains ? name.endsWith(`.${host}`) : name === host),
    );
  }
}

/**
 * Returns the host without a trailing dot. `URL` has already normalised its case, international names, and the many
 * ways to write an IP address.
 */
function hostOf(url: URL): string {
  return url.hostname.replace(/\.$/, '');
}

function parseRule(entry: string, path: string): HostRule {
  const [, wildcard, name, digits] = ENTRY.exec(entry) ?? [];
  const host = name !== undefined && URL.canParse(`http://${name}`) ? hostOf(new URL(`http://${name}`)) : '';
  const port = digits === undefined ? undefined : Number(digits);
  const isAddress = isIP(host) !== 0 || host.startsWith('[');
  if (host === '' || (wildcard && isAddress) || port === 0 || (port ?? 0) > MAX_PORT) {
    const forms = "'api.example.com', '*.example.com' or 'localhost:8080'";
    throw invalid(path, `must be a host such as ${forms}, not ${show(entry)}.`);
  }
  return { host, subdomains: wildcard !== undefined, port };
}
