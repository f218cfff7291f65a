import type { ReactNode } from 'react';
import { withQuery } from '../api/client.js';
import { useApi } from '../api/hooks.js';
import type { GroupStats, List } from '../api/types.js';
import { GroupName, OverrideLink } from '../limits/controls.js';
import { routeOf } from '../limits/target.js';
import { Card, Table, type Column } from '../parts/layout.js';
import { count, span } from '../parts/text.js';
import { PauseType, TypeLink } from '../tasks/type-controls.js';

/** One call can cost Redis 10 ms for each type with a backlog. */
const REFRESH_MS = 15_000;

const COLUMNS: Column<GroupStats>[] = [
  { title: 'Group', kind: 'wide', cell: (row) => <GroupName of={row} /> },
  { title: 'Type', cell: ({ type }) => <TypeLink type={type} /> },
  { title: 'Queued', kind: 'number', cell: ({ queued }) => count(queued) },
  { title: 'Running', kind: 'number', cell: ({ running }) => count(running) },
  { title: 'Oldest wait', kind: 'number', cell: ({ oldestWaitMs }) => span(oldestWaitMs) },
  {
    title: 'Actions',
    kind: 'actions',
    cell: (row) => (
      <>
        <OverrideLink of={row} />
        <PauseType of={row} />
      </>
    ),
  },
];

/** Shows nothing while no group has a backlog, so those who use no groups never see it. */
export function LargestGroups({ type }: { type: string | undefined }): ReactNode {
  const { data } = useApi<List<GroupStats>>(withQuery('/groups', { type }), { refreshInterval: REFRESH_MS });
  if (!data?.items.length) return null;
  return (
    <Card title="Largest groups" aside={<span className="quiet">Updated every {span(REFRESH_MS)}</span>}>
      <Table rows={data.items} columns={COLUMNS} keyOf={routeOf} />
    </Card>
  );
}
