import type { ReactNode } from 'react';
import { call } from '../api/client.js';
import { useCanWrite } from '../api/hooks.js';
import type { LimitRecord } from '../api/types.js';
import { links } from '../app/address.js';
import { Action } from '../parts/Action.js';
import { nameOf, routeOf, type Target } from './target.js';

export function OverrideLink({ of: { type, group, limit } }: { of: Target }): ReactNode {
  const target = { type, group, limit };
  return (
    useCanWrite() && (
      <a className="button" href={links.override(target)} aria-label={`Set limits of ${nameOf(target)}`}>
        Set limits
      </a>
    )
  );
}

export function ClearOverride({ of: record }: { of: LimitRecord }): ReactNode {
  const name = nameOf(record);
  return (
    record.override && (
      <Action
        aria-label={`Clear the override of ${name}`}
        confirm={`Clear the override of ${name}?`}
        perform={() => call('DELETE', routeOf(record)).then(() => `Cleared the override of ${name}.`)}
      >
        Clear
      </Action>
    )
  );
}

/** The name is shortened by itself, so that a long one does not push the tag out of sight. */
export function GroupName({
  of: { group, paused },
}: {
  of: Pick<LimitRecord, 'group' | 'paused'>;
}): ReactNode {
  return (
    <span className="tagged">
      <span className="name" title={group}>
        {group}
      </span>
      {paused && <span className="tag warning">paused</span>}
    </span>
  );
}
