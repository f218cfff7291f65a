// The forms that send a signal to a run of a flow, or to a task with durable steps.
import { useState, type ReactNode, type SyntheticEvent } from 'react';
import { call, path } from '../api/client.js';
import { isFinal, refreshAll, useCanWrite } from '../api/hooks.js';
import type { TaskRecord } from '../api/types.js';
import { Field } from '../parts/Field.js';
import { counted } from '../parts/text.js';
import { toast } from '../parts/Toasts.js';
import { JsonField } from './InputForm.js';

/** A handler can wait for thousands of names at once. */
const MAX_FORMS = 10;

function signalsIn(nodes: TaskRecord['nodes'] = {}): string[] {
  return Object.values(nodes).flatMap((node) => [
    ...(node.signal === undefined ? [] : [node.signal]),
    ...signalsIn(node.nodes),
  ]);
}

/** A form for each signal that is awaited. A task with steps that awaits none has a folded form for an early one. */
export function Signals({ task: { id, state, nodes, steps } }: { task: TaskRecord }): ReactNode {
  const canWrite = useCanWrite();
  const waits = steps?.filter((step) => step.kind === 'waitFor' && step.state === 'waiting');
  const names = [...new Set(waits?.map(({ name }) => name) ?? signalsIn(nodes))];
  const subject = steps ? 'This task' : 'This run';
  if (names.length === 0 && steps && canWrite && !isFinal(state)) {
    return (
      <details>
        <summary>Send a signal</summary>
        <Signal id={id}>The task keeps a signal until its handler asks for it.</Signal>
      </details>
    );
  }
  return (
    <>
      {names.slice(-MAX_FORMS).map((name) => (
        <Signal key={name} id={id} awaited={name}>
          {subject} waits for the signal <strong>{name}</strong>.
        </Signal>
      ))}
      {names.length > MAX_FORMS && (
        <p className="quiet">It also waits for {counted(names.length - MAX_FORMS, 'other signal')}.</p>
      )}
    </>
  );
}

interface SignalProps {
  id: string;
  /** The name that the form starts with. */
  awaited?: string;
  children: ReactNode;
}

function Signal({ id, awaited = '', children }: SignalProps): ReactNode {
  const [name, setName] = useState(awaited);
  const [value, setValue] = useState<unknown>();
  const [isBusy, setBusy] = useState(false);

  async function send(event: SyntheticEvent): Promise<void> {
    event.preventDefault();
    // A second signal would be kept, and would answer the next wait.
    setBusy(true);
    await call('POST', path`/tasks/${id}/signal`, { name, value }).then(
      () => toast('done', `Sent ${name}.`),
      (error: Error) => toast('failed', error.message),
    );
    await refreshAll();
    setBusy(false);
  }

  return (
    <form className="notice signal" aria-label={`Signal ${awaited}`} onSubmit={(event) => void send(event)}>
      <p>{children}</p>
      {useCanWrite() && (
        <>
          <Field label="Name">
            <input
              required
              spellCheck={false}
              value={name}
              onChange={(event) => setName(event.target.value)}
            />
          </Field>
          <JsonField
            label="Value"
            hint={'JSON, such as {"ok": true}. It may be empty.'}
            rows={1}
            value={value}
            change={setValue}
          />
          <button className="primary" disabled={isBusy}>
            Send signal
          </button>
        </>
      )}
    </form>
  );
}
