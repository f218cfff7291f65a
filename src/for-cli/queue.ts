// What the command needs to open a queue in its own process, in memory or on Redis.
export { createQueue, internalsOf } from '../create-queue.js';
