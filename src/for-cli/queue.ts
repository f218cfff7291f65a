// What the command needs to open a queue in its own process, in memory or on Redis.
export { internalsOf, prepareQueue, type QueueVariation } from '../create-queue.js';
