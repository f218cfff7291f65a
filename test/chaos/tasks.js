// What all workers of a chaos run load, that of the last release included.
import { flow } from 'millrace';
import { FLOW, FLOW_TYPE } from './flow.js';
import { journalled, retry } from './journalled.js';
import { CONCURRENCY, RATE } from './limits.js';
import { SIGNAL_FLOW, SIGNAL_FLOW_TYPE } from './signal-flow.js';

export const plain = journalled('plain');
export const keyed = journalled('keyed', { retry });
export const retried = journalled('retried', { retry });
export const delayed = journalled('delayed');
export const failing = journalled('failing', { retry });
export const limited = journalled(CONCURRENCY.type, { retry, concurrency: CONCURRENCY.max });
export const rated = journalled(RATE.type, { retry, rateLimit: { max: RATE.max, per: RATE.per } });
export const probe = journalled('probe');
export const node = journalled('node', { retry });
export const joined = flow({ name: FLOW_TYPE, ...FLOW });
export const signalled = flow({ name: SIGNAL_FLOW_TYPE, ...SIGNAL_FLOW });
