import type { ReactNode } from 'react';
import { call, path } from '../api/client.js';
import { useApi, useCanWrite } from '../api/hooks.js';
import type { List, ScheduleRecord } from '../api/types.js';
import { go, links } from '../app/address.js';
import { Action } from '../parts/Action.js';
import { Heading, Table, type Column } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/states.js';
import { counted, span } from '../parts/text.js';
import { Time } from '../parts/values.js';
import { Backfill } from './Backfill.js';

function Switch({ of: { name, paused } }: { of: ScheduleRecord }): ReactNode {
  if (!useCanWrite()) return paused ? 'Off' : 'On';
  const perform = (): Promise<unknown> =>
    call('POST', path`/schedules/${name}/${paused ? 'resume' : 'pause'}`);
  return (
    <Action className="switch" role="switch" aria-checked={!paused} aria-label={name} perform={perform} />
  );
}

async function runNow(name: string): Promise<void> {
  go(links.task((await call<{ id: string }>('POST', path`/schedules/${name}/run`)).id));
}

const COLUMNS: Column<ScheduleRecord>[] = [
  { title: 'On', cell: (schedule) => <Switch of={schedule} /> },
  { title: 'Name', cell: ({ name }) => <strong className="clipped">{name}</strong> },
  { title: 'Task', cell: ({ type }) => <a href={links.tasks({ type })}>{type}</a> },
  {
    title: 'When',
    kind: 'wide',
    cell: ({ cron, every, timezone = 'UTC' }) =>
      cron === undefined ? (
        `every ${span(every!)}`
      ) : (
        <>
          <code>{cron}</code> <span className="quiet">{timezone}</span>
        </>
      ),
  },
  { title: 'Next run', cell: ({ nextRunAt }) => <Time at={nextRunAt} /> },
  {
    title: 'Last run',
    cell: ({ lastRunAt, lastTaskId }) =>
      lastTaskId === undefined ? (
        <span className="quiet">never</span>
      ) : (
        <a href={links.task(lastTaskId)}>
          <Time at={lastRunAt} />
        </a>
      ),
  },
  {
    title: 'Skipped',
    cell: ({ skippedTicks, lastSkippedAt }) =>
      skippedTicks === undefined ? (
        <span className="quiet">–</span>
      ) : (
        <>
          {counted(skippedTicks, 'tick')}, last <Time at={lastSkippedAt} />
        </>
      ),
  },
  {
    title: 'Actions',
    kind: 'actions',
    cell: (schedule) => (
      <>
        <Action aria-label={`Run ${schedule.name} now`} perform={() => runNow(schedule.name)}>
          Run now
        </Action>
        <Backfill of={schedule} />
      </>
    ),
  },
];

export function Schedules(): ReactNode {
  return (
    <>
      <Heading title="Schedules" />
      <div className="card">
        <Loaded from={useApi<List<ScheduleRecord>>('/schedules')}>
          {({ items }) =>
            items.length > 0 ? (
              <Table rows={items} columns={COLUMNS} keyOf={({ name }) => name} />
            ) : (
              <Empty title="No schedules yet">
                Add one with <code>queue.schedule()</code> or <code>millrace schedule add</code>.
              </Empty>
            )
          }
        </Loaded>
      </div>
    </>
  );
}
