import type { ReactNode } from 'react';
import { useApi, useCanWrite } from '../api/hooks.js';
import type { List, Stats, TaskState, TypeStats, WorkerInfo } from '../api/types.js';
import { amend, links, useAddress } from '../app/address.js';
import { Card, Heading, Table, type Column } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/states.js';
import { count, counted } from '../parts/text.js';
import { Time } from '../parts/values.js';
import { PauseType, RetryFailed, TypeChoice } from '../tasks/type-controls.js';
import { Charts, RANGES } from './Charts.js';
import { LargestGroups } from './LargestGroups.js';

const SHOWN_STATES: readonly TaskState[] = [
  'queued',
  'running',
  'scheduled',
  'waiting',
  'succeeded',
  'failed',
];
const MAX_WARNINGS = 5;

const capital = (word: string): string => word[0]!.toUpperCase() + word.slice(1);
const isOrphan = ({ queued, workers, flow }: TypeStats): boolean => queued > 0 && workers === 0 && !flow;

const TYPE_COLUMNS: Column<TypeStats>[] = [
  {
    title: 'Type',
    kind: 'wide',
    cell: (row) => (
      <>
        <a className="name" href={links.tasks({ type: row.type })}>
          {row.type}
        </a>
        {row.flow && <span className="tag">flow</span>}
        {row.paused && <span className="tag warning">paused</span>}
        {isOrphan(row) && <span className="tag warning">no worker</span>}
      </>
    ),
  },
  ...SHOWN_STATES.map((state): Column<TypeStats> => ({
    title: capital(state),
    kind: 'number',
    cell: (row) =>
      row[state] === 0 ? (
        <span className="quiet">0</span>
      ) : (
        <a className={state === 'failed' ? 'problem' : 'plain'} href={links.tasks({ type: row.type, state })}>
          {count(row[state])}
        </a>
      ),
  })),
  {
    title: 'Workers',
    kind: 'number',
    cell: (row) => (row.flow ? <span className="quiet">–</span> : row.workers),
  },
  {
    title: 'Actions',
    kind: 'actions',
    cell: (row) => (
      <>
        <RetryFailed of={row} />
        <PauseType of={row} />
      </>
    ),
  },
];

const WORKER_COLUMNS: Column<WorkerInfo>[] = [
  { title: 'Worker', cell: ({ id }) => <code>{id}</code> },
  {
    title: 'Load',
    cell: ({ running, concurrency }) => (
      <>
        <progress aria-label="Load" value={running} max={concurrency} /> {running} of {concurrency}
      </>
    ),
  },
  {
    title: 'Types',
    kind: 'wide',
    cell: ({ types }) => <span title={types.join(', ')}>{types.join(', ')}</span>,
  },
  { title: 'Started', cell: ({ startedAt }) => <Time at={startedAt} /> },
  { title: 'Seen', cell: ({ seenAt }) => <Time at={seenAt} /> },
];

export function Overview(): ReactNode {
  const { type, range: given = '' } = useAddress().query;
  const range = Object.hasOwn(RANGES, given) ? (given as keyof typeof RANGES) : '2m';
  const [stats, workers] = [useApi<Stats>('/stats'), useApi<List<WorkerInfo>>('/workers')];
  const canWrite = useCanWrite();
  return (
    <>
      <Heading title="Overview">
        <TypeChoice value={type} choose={(chosen) => amend({ type: chosen })} />
        <select
          aria-label="Time range"
          value={range}
          onChange={(event) => amend({ range: event.target.value })}
        >
          <option value="2m">Last 2 minutes</option>
          <option value="15m">Last 15 minutes</option>
          <option value="1h">Last hour</option>
        </select>
      </Heading>
      <Loaded from={stats}>
        {(all) => (
          <>
            <Orphans types={all.types.filter(isOrphan)} />
            <div className="tiles">
              {SHOWN_STATES.map((state) => (
                <a key={state} className={`tile ${state}`} href={links.tasks({ type, state })}>
                  <span className="key">{capital(state)}</span>
                  <strong>
                    {count(
                      (type === undefined ? all : all.types.find((row) => row.type === type))?.[state] ?? 0,
                    )}
                  </strong>
                </a>
              ))}
            </div>
            <Charts rangeMs={RANGES[range]} type={type} />
            <Card title="Task types">
              {all.types.length > 0 ? (
                <Table rows={all.types} columns={TYPE_COLUMNS} keyOf={(row) => row.type} />
              ) : (
                <Empty title="No task types yet">
                  They appear when a worker announces one, or a task is pushed.{' '}
                  {canWrite && <a href={links.push()}>Push a task</a>}
                </Empty>
              )}
            </Card>
            <LargestGroups type={type} />
            <Card title="Workers">
              <Loaded from={workers}>
                {({ items }) =>
                  items.length > 0 ? (
                    <Table rows={items} columns={WORKER_COLUMNS} keyOf={({ id }) => id} tabIndex={0} />
                  ) : (
                    <Empty title="No worker is running">
                      Start one with <code>millrace worker tasks.ts</code>.
                    </Empty>
                  )
                }
              </Loaded>
            </Card>
          </>
        )}
      </Loaded>
    </>
  );
}

function Orphans({ types }: { types: readonly TypeStats[] }): ReactNode {
  if (types.length === 0) return null;
  return (
    <div className="notice" role="status">
      {types.slice(0, MAX_WARNINGS).map(({ type, queued }) => (
        <p key={type}>
          No worker handles <a href={links.tasks({ type, state: 'queued' })}>{type}</a>, which has{' '}
          {counted(queued, 'task')} waiting.
        </p>
      ))}
      {types.length > MAX_WARNINGS && <p>And {counted(types.length - MAX_WARNINGS, 'more type')}.</p>}
    </div>
  );
}
