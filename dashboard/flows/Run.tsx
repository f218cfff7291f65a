import { useEffect, type ReactNode } from 'react';
import { path, withQuery } from '../api/client.js';
import { useApi } from '../api/hooks.js';
import type { FlowGraphs, Page, TaskRecord, Visit } from '../api/types.js';
import { amended, links, useAddress } from '../app/address.js';
import { Card, Table, type Column } from '../parts/layout.js';
import { Loaded } from '../parts/states.js';
import { clock } from '../parts/text.js';
import { State, Took } from '../parts/values.js';
import { Explorer, recordOf } from './Explorer.js';
import { NodeResult } from './NodeResult.js';

const VISITS_TO_A_PAGE = 50;
const MAX_VISITS_DRAWN = 1000;

export function Run({ run: { id, type, nodes } }: { run: TaskRecord }): ReactNode {
  const graphs = useApi<FlowGraphs>(path`/tasks/${id}/graph`, { refreshInterval: 0 });
  // A node's record has only its latest action, and a loop takes several ways out of one node.
  const hasLoops = JSON.stringify(graphs.data ?? '').includes('"start":');
  const trail = useApi<Page<Visit>>(
    hasLoops ? withQuery(path`/tasks/${id}/trail`, { limit: MAX_VISITS_DRAWN }) : undefined,
  );
  return (
    <Loaded from={graphs}>
      {(data) => (
        <Explorer
          name={type}
          graphs={data}
          records={nodes}
          visits={trail.data?.items}
          details={(_, record) =>
            record ? (
              <NodeResult record={record} />
            ) : (
              <p className="quiet">It has not run, or runs once for each item. The trail lists those.</p>
            )
          }
        />
      )}
    </Loaded>
  );
}

/** Lists a visit's failed tries, unless the only one is the failure that the visit itself shows. */
function FailedTries({ visit: { failures = [], error } }: { visit: Visit }): ReactNode {
  if (failures.length <= (error ? 1 : 0)) return null;
  return (
    <details>
      <summary>{failures.length === 1 ? '1 failed try' : `${failures.length} failed tries`}</summary>
      {failures.map(({ index, fallback, attempt, task, error: { message } }, place) => {
        const words = [
          index !== undefined && `item ${index}`,
          fallback && `fallback ${fallback}`,
          `attempt ${attempt}`,
        ];
        const label = words.filter(Boolean).join(', ');
        return (
          <p key={place}>
            {task ? <a href={links.task(task)}>{label}</a> : label}: {message}
          </p>
        );
      })}
    </details>
  );
}

const VISIT_COLUMNS: Column<Visit>[] = [
  { title: 'Node', cell: ({ node, task }) => (task ? <a href={links.task(task)}>{node}</a> : node) },
  { title: 'State', cell: ({ state }) => <State state={state} /> },
  {
    title: 'Action or error',
    kind: 'wide',
    cell: (visit) => (
      <>
        {visit.error ? <span className="problem">{visit.error.message}</span> : visit.action}
        <FailedTries visit={visit} />
      </>
    ),
  },
  { title: 'Visit', kind: 'number', cell: ({ visit }) => visit },
  { title: 'Attempts', kind: 'number', cell: ({ attempts }) => attempts },
  { title: 'Started', kind: 'number', cell: ({ startedAt }) => clock(startedAt) },
  { title: 'Took', kind: 'number', cell: (visit) => <Took of={visit} /> },
];

export function Trail({ run }: { run: TaskRecord }): ReactNode {
  const { cursor } = useAddress().query;
  const trail = useApi<Page<Visit>>(
    withQuery(path`/tasks/${run.id}/trail`, { limit: VISITS_TO_A_PAGE, cursor }),
    { keepPreviousData: true },
  );
  const { mutate: refresh } = trail;
  useEffect(() => void refresh(), [run, refresh]);
  // The trail says only that a visit is under way. Its node knows whether it runs or waits.
  const withState = (visit: Visit): Visit =>
    visit.state === 'running'
      ? { ...visit, state: recordOf(run.nodes, visit.node)?.state ?? visit.state }
      : visit;
  const pages = (
    <nav className="actions" aria-label="Pages">
      {cursor && <a href={amended({ cursor: undefined })}>First</a>}
      {trail.data?.cursor && <a href={amended({ cursor: trail.data.cursor })}>Later</a>}
    </nav>
  );
  return (
    <Card title="Trail" aside={pages}>
      <Loaded from={trail}>
        {({ items }) =>
          items.length > 0 ? (
            <Table rows={items.map(withState)} columns={VISIT_COLUMNS} keyOf={(_, place) => place} />
          ) : (
            <p className="quiet">No node has begun.</p>
          )
        }
      </Loaded>
    </Card>
  );
}
