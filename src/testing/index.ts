// The entry `millrace/testing`, which runs users' tasks through the real engine on a clock that the test moves.

export { runTask, type FinalRecord, type RunTaskOptions } from './run-task.js';
export { createTestQueue, type TestQueue, type TestQueueOptions } from './test-queue.js';
