import type { ReactNode } from 'react';
import { call, path, withQuery } from '../api/client.js';
import { useApi } from '../api/hooks.js';
import type { Stats, TypeStats } from '../api/types.js';
import { links } from '../app/address.js';
import { nameOf } from '../limits/target.js';
import { Action } from '../parts/Action.js';
import { counted } from '../parts/text.js';

interface Pausable {
  type: string;
  group?: string;
  paused?: boolean;
}

/** Pauses or resumes a whole type, or one group of it. */
export function PauseType({ of: { type, group, paused } }: { of: Pausable }): ReactNode {
  const verb = paused ? 'Resume' : 'Pause';
  const name = nameOf({ type, group });
  const perform = (): Promise<string> =>
    call('POST', withQuery(path`/types/${type}/${verb.toLowerCase()}`, { group })).then(
      () => `${verb}d ${name}.`,
    );
  return (
    <Action aria-label={`${verb} ${name}`} perform={perform}>
      {verb}
    </Action>
  );
}

export function RetryFailed({ of: { type, failed } }: { of: TypeStats }): ReactNode {
  const perform = async (): Promise<string> => {
    const { count } = await call<{ count: number }>('POST', path`/types/${type}/retry`);
    return `Put back ${counted(count, 'task')}.`;
  };
  return (
    failed > 0 && (
      <Action
        aria-label={`Retry all failed ${type}`}
        confirm={`Run ${counted(failed, 'failed task')} of ${type} again?`}
        perform={perform}
      >
        Retry all failed
      </Action>
    )
  );
}

export function TypeLink({ type }: { type: string }): ReactNode {
  return (
    <a className="clipped" href={links.tasks({ type })} title={type}>
      {type}
    </a>
  );
}

export function TypeChoice({
  value,
  choose,
}: {
  value: string | undefined;
  choose(type: string): void;
}): ReactNode {
  const known = useApi<Stats>('/stats').data?.types.map(({ type }) => type) ?? [];
  return (
    <select aria-label="Type" value={value ?? ''} onChange={(event) => choose(event.target.value)}>
      <option value="">All types</option>
      {Array.from(new Set(value ? [...known, value] : known), (type) => (
        <option key={type} value={type}>
          {type}
        </option>
      ))}
    </select>
  );
}
