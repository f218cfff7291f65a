import { isDeepStrictEqual } from 'node:util';
import { groupBy } from '#internal/util/collections.js';
import { recordedAnswer, recordedEnd, type PlacedLine } from './claims.js';
import type { AcknowledgedTask, Evidence, MergeablePush, Violation } from './evidence.js';

const valueOf = ({ unique, debounce }: MergeablePush) => unique ?? debounce;

/** Returns the acknowledged tasks, with each debounced task expected to run the last input that was merged into it. */
export function withLastInputs({ acknowledged, mergeable }: Evidence): AcknowledgedTask[] {
  const lastPushes = new Map(mergeable.map((push) => [push.taskId, push]));
  return acknowledged.map((task) => {
    const { input, expected } = (task.debounce && lastPushes.get(task.id)) || task;
    return { ...task, input, expected };
  });
}

export function* checkMerging(
  evidence: Evidence,
  linesById: Map<string, PlacedLine[]>,
): Generator<Violation> {
  const records = new Map(evidence.records.map((record) => [record.id, record]));
  for (const pushes of groupBy(evidence.mergeable, valueOf).values()) {
    const adding = pushes.filter(({ id, taskId }) => id === taskId);
    let newest: string | undefined;
    for (const { id, taskId, debounce, answer } of pushes) {
      if (id === taskId) {
        newest = id;
        continue;
      }
      const record = records.get(taskId);
      // The pushes of a unique value come from many producers, so only those of a debounce key have a known order.
      const isRightTask = debounce ? taskId === newest : adding.some((push) => push.id === taskId);
      if (!isRightTask) yield { rule: 'wrongly merged', id, detail: `it was merged into ${taskId}` };
      else if (record && !isDeepStrictEqual(answer, recordedAnswer(record)))
        yield {
          rule: 'waiter misled',
          id,
          detail: `told ${JSON.stringify(answer) ?? 'nothing'} of ${taskId}`,
        };
    }

    // The times in a record are taken before its commit. But a task surely exists once it is acknowledged or has
    // started, and is surely unfinished until its recorded run has ended.
    const spans = adding.flatMap(({ id, unique, acknowledgedAt }) => {
      const [record, lines = []] = [records.get(id), linesById.get(id)];
      const to = unique && record && recordedEnd({ record, lines })?.at;
      return to ? { id, from: Math.min(acknowledgedAt, lines[0]!.at), to } : [];
    });
    spans.sort((a, b) => a.from - b.from || a.to - b.to);
    for (const [index, { id, from }] of spans.entries()) {
      const holder = spans[index - 1];
      if (holder && from < holder.to)
        yield { rule: 'not unique', id, detail: `it and ${holder.id} were both unfinished at ${from}` };
    }
  }
}
