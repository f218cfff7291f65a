import { MillraceError } from '../model/errors.js';
import { FreezeDetector } from '../util/freeze-detector.js';
import type { GatewayConnection, GatewayLoss } from './connection.js';
import type { ClientSettings } from './options.js';

/**
 * After a gateway is lost, no call is sent for this long. That keeps retries from spinning, and gives watches the time
 * to notice the loss before other calls change anything.
 */
const PAUSE_AFTER_LOSS_MS = 100;
const FREEZE_CHECK_MS = 1000;

/**
 * Holds a connection to each gateway, and chooses the one for the next call. It stays with the same gateway until that
 * one goes away. When none can be reached, it explains why.
 */
export class GatewaySelector {
  readonly #settings: ClientSettings;
  readonly #onChange: () => void;
  readonly #lossReasons = new Map<GatewayConnection, string>();
  /** The connections in order of preference. The one in use is first, and the one that was lost last is last. */
  #connections: GatewayConnection[] = [];
  #loading: Promise<void> | undefined;
  #pausedUntil = 0;
  readonly #freezes = new FreezeDetector();
  #freezeTimer: NodeJS.Timeout | undefined;

  constructor(settings: ClientSettings, onChange: () => void) {
    this.#settings = settings;
    this.#onChange = onChange;
  }

  /**
   * Creates the connections. gRPC takes longer to load than the rest of the client, so this waits for the first call.
   */
  load(): Promise<void> {
    return (this.#loading ??= import('./connection.js').then(({ GatewayConnection }) => {
      this.#freezeTimer = setInterval(() => this.#renewAfterFreeze(), FREEZE_CHECK_MS).unref();
      this.#connections = this.#settings.addresses.map(
        (address) => new GatewayConnection(address, this.#settings, this.#onChange),
      );
    }));
  }

  /**
   * Returns a connected gateway, or undefined if there is none or one was lost a moment ago. It starts connecting to
   * each gateway that it passes over.
   */
  pick(): GatewayConnection | undefined {
    this.#renewAfterFreeze();
    const picked = this.#connections.find((connection) => connection.tryConnect());
    if (!picked || performance.now() < this.#pausedUntil) return undefined;
    this.#lossReasons.delete(picked);
    if (picked !== this.#connections[0]) this.#connections = [picked, ...this.#others(picked)];
    return picked;
  }

  noteLoss(connection: GatewayConnection, { reason }: GatewayLoss): void {
    this.#lossReasons.set(connection, reason);
    this.#pausedUntil = performance.now() + PAUSE_AFTER_LOSS_MS;
    this.#connections = [...this.#others(connection), connection];
  }

  /** Returns whether the client's TLS settings rule out every gateway, in which case waiting will not help. */
  allHaveTlsMismatch(): boolean {
    const mismatches = this.#connections.map((connection) => connection.tlsMismatch());
    return mismatches.length > 0 && mismatches.every((mismatch) => mismatch?.certain);
  }

  /** Makes the error for a call that no gateway has answered. It says what is known about each address. */
  unreachableError(): MillraceError {
    const described = this.#settings.addresses.map(
      (address) => `${address} (${this.#whyUnreachable(address)})`,
    );
    const which = described.length > 1 ? 'any gateway' : 'the gateway';
    const advice = this.allHaveTlsMismatch()
      ? ''
      : ' Check that it is running and that the address is right.';
    return new MillraceError('UNAVAILABLE', `Cannot reach ${which} at ${described.join(', ')}.${advice}`);
  }

  async close(): Promise<void> {
    await this.#loading;
    clearInterval(this.#freezeTimer);
    for (const connection of this.#connections) connection.close();
  }

  /** A call on a connection that died during a freeze would wait for a ping to fail, and not every call is repeated. */
  #renewAfterFreeze(): void {
    if (this.#freezes.check()) for (const connection of this.#connections) connection.renew();
  }

  #others(connection: GatewayConnection): GatewayConnection[] {
    return this.#connections.filter((other) => other !== connection);
  }

  #whyUnreachable(address: string): string {
    const connection = this.#connections.find((candidate) => candidate.address === address);
    if (connection?.isRefused) return connection.tlsMismatch()?.advice ?? 'no connection can be made';
    return (connection && this.#lossReasons.get(connection)) ?? 'it does not answer';
  }
}
