// The button, and its dialog, that pushes the tasks of a schedule's past ticks.
import { useState, type ReactNode } from 'react';
import { call, path } from '../api/client.js';
import type { ScheduleRecord } from '../api/types.js';
import { Action } from '../parts/Action.js';
import { Field } from '../parts/Field.js';
import { count, counted } from '../parts/text.js';

export function Backfill({ of: { name, timezone = 'UTC' } }: { of: ScheduleRecord }): ReactNode {
  const [from, setFrom] = useState('');
  const [to, setTo] = useState('');

  async function perform(): Promise<string> {
    const range = { from, to: to || undefined };
    const { ids, pushed } = await call<{ ids: string[]; pushed: number }>(
      'POST',
      path`/schedules/${name}/backfill`,
      range,
    );
    const kept = ids.length > pushed ? `, of which ${count(ids.length - pushed)} had a task already` : '';
    return `Pushed ${counted(pushed, 'task')}. The range has ${counted(ids.length, 'tick')}${kept}.`;
  }

  const fields = (
    <>
      <Field label="From" hint={`Times are in ${timezone}.`}>
        <input
          type="datetime-local"
          required
          max={to}
          value={from}
          onChange={(event) => setFrom(event.target.value)}
        />
      </Field>
      <Field label="To" hint="Leave it empty to go up to now.">
        <input type="datetime-local" value={to} onChange={(event) => setTo(event.target.value)} />
      </Field>
    </>
  );
  return (
    <Action
      aria-label={`Backfill ${name}`}
      confirm={`Push a task for each past tick of ${name} that has none. A task that is past its retention counts as none.`}
      fields={fields}
      perform={perform}
    >
      Backfill
    </Action>
  );
}
