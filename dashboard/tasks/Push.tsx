import { useState, type ReactNode, type SyntheticEvent } from 'react';
import { call } from '../api/client.js';
import { amend, go, links, useAddress } from '../app/address.js';
import { Field } from '../parts/Field.js';
import { valuesOf } from '../parts/form-values.js';
import { Heading } from '../parts/layout.js';
import { Spinner } from '../parts/states.js';
import { toast } from '../parts/Toasts.js';
import { useCatalog, type Pushable } from './catalog.js';
import { InputForm } from './InputForm.js';
import { MergingFields } from './MergingFields.js';
import { sampleOf } from './schema.js';

const OPTIONS = [
  ['id', 'Id', 'The same id is pushed only once.'],
  ['delay', 'Delay', 'Such as 30s or 2h.'],
  ['priority', 'Priority', 'Higher goes first.'],
  ['key', 'Key', 'One at a time for each key.'],
  ['group', 'Group', 'Groups, such as customers, take turns.'],
] as const;

export function Push(): ReactNode {
  const [type, setType] = useState(useAddress().query.type ?? '');
  const catalog = useCatalog();
  const known = catalog?.find(({ name }) => name === type);
  const hint = known
    ? known.description
    : type && 'No worker has announced this type, so the task will wait for one.';
  return (
    <>
      <Heading title="Push a task" under={['Tasks', links.tasks()]} />
      <div className="card form narrow">
        <Field label="Type" hint={catalog && hint}>
          <input
            list="types"
            autoComplete="off"
            value={type}
            onChange={({ target }) => (setType(target.value), amend({ type: target.value }))}
          />
        </Field>
        <datalist id="types">
          {catalog?.map(({ name, description }) => (
            <option key={name} value={name} label={description} />
          ))}
        </datalist>
        {catalog ? <Form key={known?.name} type={type} known={known} /> : <Spinner />}
      </div>
    </>
  );
}

function Form({ type, known }: { type: string; known: Pushable | undefined }): ReactNode {
  const [input, setInput] = useState(() => sampleOf(known?.schema));
  const [problem, setProblem] = useState<string>();
  const [isBusy, setBusy] = useState(false);

  async function submit(event: SyntheticEvent<HTMLFormElement>): Promise<void> {
    event.preventDefault();
    const push = { type, input, ...valuesOf(event.currentTarget) };
    setBusy(true);
    try {
      const { id, duplicate } = await call<{ id: string; duplicate?: boolean }>('POST', '/tasks', push);
      if (duplicate) toast('done', 'The push was merged into this earlier task.');
      go(links.task(id));
    } catch (error) {
      setProblem((error as Error).message);
      setBusy(false);
    }
  }

  return (
    <form className="form" onSubmit={(event) => void submit(event)}>
      <InputForm schema={known?.schema} value={input} change={setInput} />
      <details>
        <summary>Options</summary>
        <div className="pair">
          {OPTIONS.map(([name, label, hint]) => (
            <Field key={name} label={label} hint={hint}>
              <input name={name} type={name === 'priority' ? 'number' : 'text'} autoComplete="off" />
            </Field>
          ))}
          <MergingFields />
        </div>
      </details>
      {problem && (
        <p className="problem" role="alert">
          {problem}
        </p>
      )}
      <button className="primary" disabled={type === '' || isBusy}>
        Push
      </button>
    </form>
  );
}
