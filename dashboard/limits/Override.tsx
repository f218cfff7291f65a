// The page that sets the override of a type, a group or a named limit.
import { useState, type ReactNode, type SyntheticEvent } from 'react';
import { call } from '../api/client.js';
import { refreshAll, useApi } from '../api/hooks.js';
import type { LimitRecord, TaskLimits, List } from '../api/types.js';
import { amend, go, links, useAddress } from '../app/address.js';
import { Field } from '../parts/Field.js';
import { valuesOf } from '../parts/form-values.js';
import { Heading } from '../parts/layout.js';
import { Loaded } from '../parts/states.js';
import { duration } from '../parts/text.js';
import { toast } from '../parts/Toasts.js';
import { SLOWLY, useCatalog } from '../tasks/catalog.js';
import { PauseType } from '../tasks/type-controls.js';
import { nameOf, routeOf, type Target } from './target.js';

export function Override(): ReactNode {
  const { query } = useAddress();
  const [target, setTarget] = useState<Target>(
    query.limit ? { limit: query.limit } : { type: query.type, group: query.group || undefined },
  );
  const limits = useApi<List<LimitRecord>>('/limits', SLOWLY);
  const recordOf = (wanted: Target): LimitRecord | undefined =>
    limits.data?.items.find((record) => routeOf(record) === routeOf(wanted));
  const { type, group, limit } = target;
  const record = recordOf(target);
  const change = (changes: Target): void => (setTarget({ ...target, ...changes }), amend(changes));
  return (
    <>
      <Heading
        title="Set limits"
        under={['Limits', links.limits()]}
        beside={record?.paused && <span className="tag warning">paused</span>}
        below={limit && `The named limit ${limit}`}
      >
        {type && group && <PauseType of={{ type, group, paused: record?.paused }} />}
      </Heading>
      <div className="card form narrow">
        {limit === undefined && <TargetFields target={target} change={change} />}
        <Loaded from={limits}>
          {() => (
            // Saving replaces the whole override, so the form starts again whenever it would show another one.
            <Form
              key={record?.override && routeOf(record) + JSON.stringify(record.override)}
              target={target}
              record={record}
              inherited={group === undefined ? record?.declared : recordOf({ type })?.effective.groups}
            />
          )}
        </Loaded>
      </div>
    </>
  );
}

function TargetFields({ target, change }: { target: Target; change(changes: Target): void }): ReactNode {
  const types = useCatalog()?.filter(({ kind }) => kind === 'task');
  const isUnknown = target.type && types?.every(({ name }) => name !== target.type);
  return (
    <div className="pair">
      <Field label="Type" hint={isUnknown && 'No worker has announced this task type.'}>
        <input
          list="types"
          autoComplete="off"
          value={target.type ?? ''}
          onChange={(event) => change({ type: event.target.value })}
        />
      </Field>
      <datalist id="types">
        {types?.map(({ name }) => (
          <option key={name} value={name} />
        ))}
      </datalist>
      <Field label="Group" hint="Leave it empty for the whole type.">
        <input
          autoComplete="off"
          value={target.group ?? ''}
          onChange={(event) => change({ group: event.target.value || undefined })}
        />
      </Field>
    </div>
  );
}

interface FormProps {
  target: Target;
  record: LimitRecord | undefined;
  /** The limits that hold where the override sets none. */
  inherited: TaskLimits | undefined;
}

/** The API takes a rate limit only as a whole, so a half that was left empty is sent as the form shows it. */
function completeRateLimit(values: { rateLimit?: object }, { rateLimit }: TaskLimits = {}): void {
  if (values.rateLimit && rateLimit)
    values.rateLimit = { max: rateLimit.max, per: rateLimit.perMs, ...values.rateLimit };
}

function Form({ target, record, inherited }: FormProps): ReactNode {
  const [problem, setProblem] = useState<string>();
  const [isBusy, setBusy] = useState(false);
  const { type, group, limit } = target;
  const override = record?.override;

  async function submit(event: SyntheticEvent<HTMLFormElement>): Promise<void> {
    event.preventDefault();
    const values = valuesOf(event.currentTarget);
    completeRateLimit(values, inherited);
    completeRateLimit(values.groups ?? {}, record?.declared.groups);
    setBusy(true);
    try {
      await call('PUT', routeOf(target), values);
      toast(
        'done',
        `${Object.keys(values).length > 0 ? 'Set' : 'Cleared'} the override of ${nameOf(target)}.`,
      );
      go(links.limits());
      void refreshAll();
    } catch (error) {
      setProblem((error as Error).message);
      setBusy(false);
    }
  }

  return (
    <form className="form" onSubmit={(event) => void submit(event)}>
      <LimitFields
        legend={group === undefined ? 'In all' : 'This group'}
        given={override}
        inherited={inherited}
      />
      {group === undefined && limit === undefined && (
        <LimitFields
          legend="Each group"
          prefix="groups."
          given={override?.groups}
          inherited={record?.declared.groups}
        />
      )}
      {group !== undefined && (
        <Field label="Weight" hint="How many of its tasks start in each of its turns.">
          <input name="weight" type="number" min={1} placeholder="1" defaultValue={override?.weight} />
        </Field>
      )}
      <p className="quiet">A field that you leave empty takes the value that it shows in grey.</p>
      {problem && (
        <p className="problem" role="alert">
          {problem}
        </p>
      )}
      <button className="primary" disabled={!(type ?? limit) || isBusy}>
        Save
      </button>
    </form>
  );
}

interface LimitFieldsProps {
  legend: string;
  prefix?: string;
  given: TaskLimits | undefined;
  inherited: TaskLimits | undefined;
}

function LimitFields({ legend, prefix = '', given = {}, inherited = {} }: LimitFieldsProps): ReactNode {
  return (
    <fieldset className="limit-fields">
      <legend>{legend}</legend>
      <Field label="Concurrency" hint="Tasks at once.">
        <input
          name={`${prefix}concurrency`}
          type="number"
          min={1}
          defaultValue={given.concurrency}
          placeholder={String(inherited.concurrency ?? 'no limit')}
        />
      </Field>
      <Field label="Rate limit" hint="Starts in each window.">
        <input
          name={`${prefix}rateLimit.max`}
          type="number"
          min={1}
          defaultValue={given.rateLimit?.max}
          placeholder={String(inherited.rateLimit?.max ?? 'no limit')}
        />
      </Field>
      <Field label="Per" hint="The window, such as 1m.">
        <input
          name={`${prefix}rateLimit.per`}
          autoComplete="off"
          defaultValue={given.rateLimit && duration(given.rateLimit.perMs)}
          placeholder={inherited.rateLimit && duration(inherited.rateLimit.perMs)}
        />
      </Field>
    </fieldset>
  );
}
