// One step in the timeline: its bar, a line on how it has fared, and details that its name unfolds.
import { useState, type ReactNode } from 'react';
import type { StepRecord } from '../api/types.js';
import { links } from '../app/address.js';
import { counted, span } from '../parts/text.js';
import { Facts, Failure, Json, State, Time } from '../parts/values.js';
import { durationOf, type Extent } from './time-axis.js';

const UNTIL_VERBS = { step: 'retries', sleep: 'wakes', waitFor: 'times out', run: 'times out' } as const;

interface StepRowProps {
  step: StepRecord;
  extent: Extent;
  now: number;
  onOpen(): void;
}

export function StepRow({ step, extent: { from, to }, now, onOpen }: StepRowProps): ReactNode {
  const { name, kind, occurrence, state, attempts, until, task, error, finishedAt } = step;
  const [isOpen, setOpen] = useState(false);
  const toggle = (): void => {
    if (!isOpen) onOpen();
    setOpen(!isOpen);
  };
  return (
    <li className={state}>
      <button type="button" className="link" title={name} aria-expanded={isOpen} onClick={toggle}>
        <span className="quiet">{kind}</span> <span className="name">{name}</span>{' '}
        {occurrence > 1 && <span className="quiet">#{occurrence}</span>}
      </button>
      <State state={state} />
      <div className="track">
        <div style={{ marginLeft: `min(${from}%, 100% - 4px)`, width: `${to - from}%` }} />
      </div>
      <span className="number">
        {state === 'cancelled' && finishedAt === undefined ? '–' : span(durationOf(step, now))}
      </span>
      <div className="remarks quiet">
        {attempts > 1 && <span>{counted(attempts, 'attempt')}</span>}
        {until !== undefined && (
          <span>
            {UNTIL_VERBS[kind]} <Time at={until} />
          </span>
        )}
        {task !== undefined && (
          <a className="id" href={links.task(task)} title={task}>
            {task}
          </a>
        )}
        {error && <span className="problem">{error.message}</span>}
      </div>
      {isOpen && <StepDetails step={step} />}
    </li>
  );
}

function StepDetails({ step }: { step: StepRecord }): ReactNode {
  const { name, kind, state, attempts, startedAt, finishedAt, until, error, output } = step;
  const facts = {
    Name: name,
    Started: exactTime(startedAt),
    Ended: exactTime(finishedAt),
    'Time is up': exactTime(until),
    Attempts: attempts || undefined,
    Code: error?.code,
  };
  return (
    <div className="step-details">
      <Facts of={facts} />
      {error && <Failure error={error} />}
      {state === 'succeeded' && kind !== 'sleep' && (
        <>
          <h3>Output</h3>
          <Json value={output} absent="None, or too large to show." />
        </>
      )}
    </div>
  );
}

function exactTime(at: number | undefined): string | undefined {
  return at === undefined ? undefined : new Date(at).toISOString();
}
