import { isDeepStrictEqual } from 'node:util';
import type { TaskRecord } from 'millrace';
import { groupBy } from '#internal/util/collections.js';
import type { Violation } from './evidence.js';
import { ON_FAILURE } from './tenant-types.js';

const essenceOf = ({ state, error, input, group }: TaskRecord) => ({ state, error, input, group });

/** Each final failure has one `onFailure` task, which is given the failed record. Nothing else has any. */
export function* checkOnFailure(records: readonly TaskRecord[]): Generator<Violation> {
  const pushed = groupBy(
    records.filter(({ type }) => type === ON_FAILURE.type),
    ({ input }) => (input as TaskRecord).id,
  );
  for (const record of records) {
    const { id, type, state } = record;
    if (state !== 'failed' || !ON_FAILURE.of.includes(type)) continue;
    const [first, ...more] = pushed.get(id) ?? [];
    pushed.delete(id);
    if (!first || more.length > 0)
      yield { rule: 'not one onFailure', id, detail: `it has ${first ? more.length + 1 : 0}` };
    else if (first.state !== 'succeeded')
      yield { rule: 'unfinished', id: first.id, detail: `it is ${first.state}` };
    else if (!isDeepStrictEqual(essenceOf(first.input as TaskRecord), essenceOf(record)))
      yield { rule: 'wrong result', id, detail: `its onFailure was given ${JSON.stringify(first.input)}` };
  }
  for (const id of pushed.keys())
    yield { rule: 'not one onFailure', id, detail: 'it has one, and has not failed' };
}
