import { MessageChannel, receiveMessageOnPort } from 'node:worker_threads';
import type { Backend } from '../../model/backend.js';
import { answerOf } from '../../modules/thread-answer.js';
import type { ContextHost } from '../context.js';
import type { KnownStep } from '../steps/protocol.js';
import type { ContextMessage, ContextReply, ThreadTask } from './protocol.js';

/** Serves, on the main thread, the context of one handler that runs on a thread. `context-proxy.ts` is the other end. */
export class ContextServer {
  readonly #host: ContextHost;
  readonly #backend: Backend;
  readonly #channel = new MessageChannel();
  /** The functions that end the waits during which the task's slot is lent, by their serial numbers. */
  readonly #loans = new Map<number, () => void>();
  #isAttached = false;

  constructor(host: ContextHost, backend: Backend) {
    this.#host = host;
    this.#backend = backend;
  }

  /** Begins to serve, and returns what the thread needs for its end. */
  open(): Pick<ThreadTask, 'port' | 'steps' | 'replay'> {
    const { hasJournal, replay } = this.#host;
    this.#channel.port1.on('message', (message: ContextMessage) => this.#onMessage(message));
    // A task without a journal gets one only if its handler makes a durable call.
    return { port: this.#channel.port2, steps: hasJournal ? this.#attach() : [], replay };
  }

  suspend(): void {
    this.#reply({ kind: 'suspended' });
  }

  close(): void {
    const port = this.#channel.port1;
    // The task's answer travels on another port, and can overtake the context's last messages.
    for (let late = receiveMessageOnPort(port); late; late = receiveMessageOnPort(port))
      this.#onMessage(late.message as ContextMessage);
    port.close();
    for (const end of this.#loans.values()) end();
  }

  #attach(): readonly KnownStep[] {
    this.#isAttached = true;
    return this.#host.journal.attach((event) => this.#reply({ kind: 'step', event }));
  }

  #onMessage(message: ContextMessage): void {
    switch (message.kind) {
      case 'call': {
        const method = this.#backend[message.method] as (...args: unknown[]) => Promise<unknown>;
        void answerOf(() => method(...message.args)).then((answer) =>
          this.#reply({ kind: 'answer', serial: message.serial, answer }),
        );
        return;
      }
      case 'lend':
        return void this.#loans.set(message.serial, this.#host.lendSlot(message.awaitedType));
      case 'reclaim':
        this.#loans.get(message.serial)?.();
        return void this.#loans.delete(message.serial);
      case 'step':
        if (!this.#isAttached) this.#attach();
        return this.#host.journal.send(message.request);
      default:
        return this.#host[message.kind](message.text);
    }
  }

  #reply(reply: ContextReply): void {
    this.#channel.port1.postMessage(reply);
  }
}
