// Parses the query of a Redis URL for `url.ts`. Every parameter is either understood or refused, so that a mistyped
// setting is never ignored. No error message repeats a value, because a value may be a password.

import { invalid } from '../model/errors.js';
import { didYouMean } from '../util/suggest.js';

/** Each parameter of a Redis URL, with the names that other clients have for it. */
const ALIASES = {
  db: ['database'],
  username: [],
  password: [],
  family: [],
  connectionName: ['client_name'],
  sentinelUsername: [],
  sentinelPassword: [],
  tls: ['ssl'],
  tlsCa: ['ssl_ca_certs'],
  tlsCert: ['ssl_certfile'],
  tlsKey: ['ssl_keyfile'],
  tlsServerName: [],
  tlsVerify: ['ssl_cert_reqs'],
} as const satisfies Record<string, readonly string[]>;

export type ParameterName = keyof typeof ALIASES;
export type UrlParameters = Partial<Record<ParameterName, string>>;

const NAMES = Object.keys(ALIASES) as ParameterName[];
const SECRETS: readonly ParameterName[] = ['password', 'sentinelPassword'];
/**
 * Matches the parameters with which other clients tune their connections. Such a name is unlikely to be a piece of a
 * password, so an error may show it.
 */
const TUNING = /timeout|retr(y|ies)|pool|keep_?alive|health_?check|protocol|max_?connections/i;
const ON = /^(true|yes|on|1|(cert_)?(required|optional))$/i;
const OFF = /^(false|no|off|0|(cert_)?none)$/i;

export function parseParameters(query: string): UrlParameters {
  const parameters: UrlParameters = {};
  for (const [written, value] of new URLSearchParams(query)) {
    const name = parameterNamed(written);
    if (name === undefined) throw unknownParameter(written, parameters);
    if (name in parameters) throw invalid('url', `gives ${name} twice.`);
    // An empty value most likely comes from an unset variable. The default could mean another database or weaker TLS.
    if (value === '') throw invalid('url', `gives ${name} no value.`);
    parameters[name] = value;
  }
  return parameters;
}

/** Returns the parameter that a name stands for. Case, `_` and `-` are ignored, because clients differ in them. */
export function parameterNamed(written: string): ParameterName | undefined {
  const plain = (name: string): string => name.replace(/[_-]/g, '').toLowerCase();
  return NAMES.find((name) => [name, ...ALIASES[name]].some((each) => plain(each) === plain(written)));
}

/** Returns the value of a true-or-false parameter, or undefined if the URL does not give the parameter. */
export function isOn(parameters: UrlParameters, name: 'tls' | 'tlsVerify'): boolean | undefined {
  const text = parameters[name];
  if (text === undefined) return undefined;
  if (!ON.test(text) && !OFF.test(text)) throw invalid('url', `must give ${name} as true or false.`);
  return ON.test(text);
}

function unknownParameter(written: string, earlier: UrlParameters): Error {
  const isTuning = TUNING.test(written);
  // An unescaped & turns the rest of a password into a parameter's name, which the error must then not show.
  const secret = SECRETS.find((name) => name in earlier);
  if (secret && !isTuning) {
    return invalid('url', `has an unknown parameter after ${secret}. In a value, write & as %26.`);
  }
  const name = JSON.stringify(/^[\w.-]{0,40}/.exec(written)![0]);
  const advice = isTuning
    ? ' Remove it: Millrace sets its own timeouts, retries, connections and protocol.'
    : didYouMean(written, NAMES) || ` The parameters are: ${NAMES.join(', ')}.`;
  return invalid('url', `has the parameter ${name}, which Millrace does not take.${advice}`);
}
