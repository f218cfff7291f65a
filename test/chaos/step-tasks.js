// What only the current workers of a chaos run load. A worker of the last release has no durable steps, and would not
// tell a parent that its child has ended. It still shares the namespace, so it may be the one that ends a sleep.
import { task } from 'millrace';
import { journalled, newRunName, note, retry } from './journalled.js';
import { CHILD_TYPE, runStepped, STEPPED_TYPE } from './stepped.js';

export const child = journalled(CHILD_TYPE);
export const stepped = task({
  name: STEPPED_TYPE,
  retry,
  run: (input, ctx) => runStepped(input, ctx, { note, newRunName }),
});
