// Connects to a master through Sentinels. The Sentinels may need no login, the master's login or a login of their own.
// If the URL gives them none of their own, the possible logins are tried in turn.

import type { ConnectionOptions } from 'node:tls';
import { SentinelConnector, type RedisOptions } from 'ioredis';
import { ignore } from '../model/errors.js';
import type { RedisLogin, RedisUrl } from './url.js';

type SentinelUrl = Extract<RedisUrl, { kind: 'sentinel' }>;
type SentinelConnect = SentinelConnector['connect'];

const LOGIN_REFUSED = /\b(NOAUTH|WRONGPASS|NOPERM)\b|invalid password/;

/** Returns the options with which ioredis finds the master that a URL names. */
export function sentinelOptionsOf(url: SentinelUrl, tls: ConnectionOptions | undefined): RedisOptions {
  const { hosts, masterName, family } = url;
  return {
    sentinels: hosts.map((host) => ({ ...host })),
    name: masterName,
    sentinelTLS: tls,
    enableTLSForSentinelMode: tls !== undefined,
    Connector: connectorWith(loginsOf(url)) as RedisOptions['Connector'],
    // ioredis applies `family` only to the Sentinels. It connects to the master with what `natMap` returns.
    natMap: (address) => {
      const colon = address.lastIndexOf(':');
      return { host: address.slice(0, colon), port: Number(address.slice(colon + 1)), family };
    },
  };
}

/**
 * Returns the logins to try on the Sentinels, in order. The first is no login at all, because even a Sentinel that
 * needs no password refuses a user that it does not know.
 */
function loginsOf({ login, sentinelLogin }: SentinelUrl): RedisLogin[] {
  if (sentinelLogin) return [sentinelLogin];
  const { username, password } = login;
  if (password === undefined) return [{}];
  return username === undefined ? [{}, login] : [{}, login, { password }];
}

/** Returns a connector class that tries the next login when no Sentinel gave an address and one refused the login. */
function connectorWith(logins: readonly RedisLogin[]): typeof SentinelConnector {
  return class extends SentinelConnector {
    /** The options keep the login that worked, so a fail-over and a duplicate of the client start with that login. */
    #loginIndex = Math.max(
      0,
      logins.findIndex(
        ({ username, password }) =>
          username === this.options.sentinelUsername && password === this.options.sentinelPassword,
      ),
    );

    override async connect(emit: Parameters<SentinelConnect>[0]): ReturnType<SentinelConnect> {
      let wasRefused = false;
      let refusals: Error[] = [];
      this.#useLogin(this.#loginIndex);
      const socket = await super.connect((event, error) => {
        if (event !== 'error') {
          wasRefused ||= LOGIN_REFUSED.test(error.message);
          return emit(event, error);
        }
        // ioredis reports an error after each round in which no Sentinel gave an address.
        if (!wasRefused) return emit(event, error);
        wasRefused = false;
        this.#useLogin((this.#loginIndex + 1) % logins.length);
        refusals.push(error);
        if (refusals.length < logins.length) return;
        // Every login has been refused. An error about a wrong password says more than one about a missing password.
        emit(event, refusals.find(({ message }) => !message.includes('NOAUTH')) ?? error);
        refusals = [];
      });
      // ioredis listens for only one error on a socket, and a second error without a listener would end the process.
      return socket.on('error', ignore);
    }

    #useLogin(index: number): void {
      this.#loginIndex = index;
      this.options.sentinelUsername = logins[index]!.username;
      this.options.sentinelPassword = logins[index]!.password;
    }
  };
}
