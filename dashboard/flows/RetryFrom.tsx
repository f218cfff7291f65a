// The button, and its dialog, that retries a run from a node of the user's choice.
import { useState, type ReactNode } from 'react';
import { call, path, withQuery } from '../api/client.js';
import type { TaskRecord } from '../api/types.js';
import { Action } from '../parts/Action.js';
import { Field } from '../parts/Field.js';

export function RetryFrom({ run: { id, nodes = {} } }: { run: TaskRecord }): ReactNode {
  const [from, setFrom] = useState('');
  const reached = Object.entries(nodes).filter(([, { visits }]) => visits > 0);
  if (reached.length === 0) return null;
  const fields = (
    <Field label="Node">
      <select required value={from} onChange={(event) => setFrom(event.target.value)}>
        <option value="">Choose a node</option>
        {reached.map(([name, { state }]) => (
          <option key={name} value={name}>
            {name} ({state})
          </option>
        ))}
      </select>
    </Field>
  );
  return (
    <Action
      confirm="The node runs again even if it succeeded, and so do the nodes after it."
      fields={fields}
      perform={() => call('POST', withQuery(path`/tasks/${id}/retry`, { from }))}
    >
      Retry from a node
    </Action>
  );
}
