import { useState, type ReactNode } from 'react';
import { useApi, useCanWrite } from '../api/hooks.js';
import type { LimitRecord, LimitSettings, List } from '../api/types.js';
import { links } from '../app/address.js';
import { Card, Heading, Table, type Column } from '../parts/layout.js';
import { Empty, Loaded } from '../parts/states.js';
import { count, duration } from '../parts/text.js';
import { SLOWLY } from '../tasks/catalog.js';
import { PauseType, TypeLink } from '../tasks/type-controls.js';
import { ClearOverride, GroupName, OverrideLink } from './controls.js';
import { routeOf } from './target.js';

/** Every customer may have an override, and a browser takes seconds to lay out thousands of rows. */
const MAX_GROUPS_SHOWN = 100;

function linesOf({ concurrency, rateLimit, weight, groups }: LimitSettings): string[] {
  return [
    concurrency && `${count(concurrency)} at once`,
    rateLimit && `${count(rateLimit.max)} per ${duration(rateLimit.perMs)}`,
    weight && `weight ${count(weight)}`,
    ...(groups ? linesOf(groups).map((line) => `${line} for each group`) : []),
  ].filter((line) => typeof line === 'string');
}

function Settings({ of: settings = {} }: { of: LimitSettings | undefined }): ReactNode {
  const lines = linesOf(settings);
  return (
    <ul className="stacked limits">
      {lines.length > 0 ? lines.map((line) => <li key={line}>{line}</li>) : <li className="quiet">–</li>}
    </ul>
  );
}

const SHARED_COLUMNS: Column<LimitRecord>[] = [
  { title: 'Declared', cell: ({ declared }) => <Settings of={declared} /> },
  { title: 'Override', cell: ({ override }) => <Settings of={override} /> },
  { title: 'Effective', cell: ({ effective }) => <Settings of={effective} /> },
  {
    title: 'Actions',
    kind: 'actions',
    cell: (row) => (
      <>
        <ClearOverride of={row} />
        <OverrideLink of={row} />
        {row.group !== undefined && <PauseType of={{ ...row, type: row.type! }} />}
      </>
    ),
  },
];

const TYPE_COLUMNS: Column<LimitRecord>[] = [
  { title: 'Type', kind: 'wide', cell: ({ type }) => <TypeLink type={type!} /> },
  ...SHARED_COLUMNS,
];

const NAMED_COLUMNS: Column<LimitRecord>[] = [
  {
    title: 'Name',
    kind: 'wide',
    cell: ({ limit }) => (
      <span className="name" title={limit}>
        {limit}
      </span>
    ),
  },
  {
    title: 'Shared by',
    cell: ({ types = [] }) => (
      <ul className="stacked">
        {types.length === 0 && <li className="quiet">no type</li>}
        {types.map((type) => (
          <li key={type}>
            <TypeLink type={type} />
          </li>
        ))}
      </ul>
    ),
  },
  ...SHARED_COLUMNS,
];

const GROUP_COLUMNS: Column<LimitRecord>[] = [
  { title: 'Group', kind: 'wide', cell: (row) => <GroupName of={row} /> },
  { title: 'Type', cell: ({ type }) => <TypeLink type={type!} /> },
  ...SHARED_COLUMNS,
];

export function Limits(): ReactNode {
  return (
    <>
      <Heading
        title="Limits"
        below="An override takes the place of what the code declares, until it is cleared."
      >
        {useCanWrite() && (
          <a className="button primary" href={links.override()}>
            Set limits
          </a>
        )}
      </Heading>
      <Loaded from={useApi<List<LimitRecord>>('/limits', SLOWLY)}>
        {({ items }) => <Tables records={items} />}
      </Loaded>
    </>
  );
}

function Tables({ records }: { records: readonly LimitRecord[] }): ReactNode {
  if (records.length === 0) {
    return (
      <div className="card">
        <Empty title="No limits yet">
          A task declares them with <code>concurrency</code>, <code>rateLimit</code>, <code>groups</code> and{' '}
          <code>limits</code>.
        </Empty>
      </div>
    );
  }
  const types = records.filter(({ type, group }) => type !== undefined && group === undefined);
  const named = records.filter(({ limit }) => limit !== undefined);
  const groups = records.filter(({ group }) => group !== undefined);
  return (
    <>
      {types.length > 0 && (
        <Card title="Types">
          <Table rows={types} columns={TYPE_COLUMNS} keyOf={routeOf} />
        </Card>
      )}
      {named.length > 0 && (
        <Card title="Named limits">
          <Table rows={named} columns={NAMED_COLUMNS} keyOf={routeOf} />
        </Card>
      )}
      {groups.length > 0 && <Groups records={groups} />}
    </>
  );
}

function Groups({ records }: { records: readonly LimitRecord[] }): ReactNode {
  const [search, setSearch] = useState('');
  const found = records.filter(({ group }) => group!.toLowerCase().includes(search.toLowerCase()));
  const searchBox = (
    <input
      type="search"
      aria-label="Find a group"
      placeholder="Find a group"
      value={search}
      onChange={({ target }) => setSearch(target.value)}
    />
  );
  return (
    <Card title="Groups" aside={searchBox}>
      {found.length > MAX_GROUPS_SHOWN && (
        <p className="quiet">
          These are the first {MAX_GROUPS_SHOWN} of {count(found.length)} groups.
        </p>
      )}
      {found.length > 0 ? (
        <Table rows={found.slice(0, MAX_GROUPS_SHOWN)} columns={GROUP_COLUMNS} keyOf={routeOf} />
      ) : (
        <Empty title="No group matches">Only groups that have an override or are paused are listed.</Empty>
      )}
    </Card>
  );
}
