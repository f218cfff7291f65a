// Draws a task's durable steps as a timeline, a page at a time. The address holds the page and the filter.
import type { CSSProperties, ReactNode } from 'react';
import type { StepRecord, StepState } from '../api/types.js';
import { amend, amended, useAddress } from '../app/address.js';
import { Card } from '../parts/layout.js';
import { count, span } from '../parts/text.js';
import { useNow } from '../parts/values.js';
import { StepRow } from './StepRow.js';
import { timeAxisOf, type Extent } from './time-axis.js';

const STEPS_TO_A_PAGE = 100;
const FILTERS: readonly StepState[] = ['running', 'waiting', 'failed', 'cancelled'];

export function Steps({ steps }: { steps: readonly StepRecord[] }): ReactNode {
  const { query } = useAddress();
  const filter = FILTERS.find((state) => state === query.steps);
  const matching = filter ? steps.filter(({ state }) => state === filter) : steps;
  // Without a place in the address, the page is the latest, and it moves on as steps are added.
  const latest = Math.max(0, matching.length - STEPS_TO_A_PAGE);
  const from = /^\d+$/.test(query.from ?? '') ? Math.min(Number(query.from), latest) : latest;
  const shown = matching.slice(from, from + STEPS_TO_A_PAGE);
  const controls = (
    <div className="actions">
      {latest > 0 && <Pages from={from} latest={latest} isFollowing={query.from === undefined} />}
      <Filters steps={steps} chosen={filter} />
    </div>
  );
  // New steps would push a row that is being read off the latest page, so opening one keeps the page where it is.
  const keepPage = (): void => (latest > 0 ? amend({ from }) : undefined);
  return (
    <Card title="Steps" aside={controls}>
      {shown.length > 0 ? (
        <Timeline steps={shown} onOpen={keepPage} />
      ) : (
        <p className="quiet">No step is {filter}.</p>
      )}
    </Card>
  );
}

function Filters({ steps, chosen }: { steps: readonly StepRecord[]; chosen?: StepState }): ReactNode {
  return (
    <nav className="tabs" aria-label="Steps by state">
      {[undefined, ...FILTERS].map((state) => {
        const total = steps.filter((step) => step.state === (state ?? step.state)).length;
        return (
          (total > 0 || state === chosen) && (
            <a
              key={state ?? 'all'}
              href={amended({ steps: state, from: undefined })}
              aria-current={state === chosen || undefined}
            >
              {state ?? 'all'} {count(total)}
            </a>
          )
        );
      })}
    </nav>
  );
}

/** `from` and `latest` are the places at which this page and the latest one start. */
function Pages({
  from,
  latest,
  isFollowing,
}: {
  from: number;
  latest: number;
  isFollowing: boolean;
}): ReactNode {
  // A link that leads nowhere stays in its place, so that it does not drop the keyboard's focus.
  const link = (title: string, to: number | undefined, isHere: boolean): ReactNode => (
    <a href={amended({ from: to })} aria-disabled={isHere}>
      {title}
    </a>
  );
  const later = from + STEPS_TO_A_PAGE;
  return (
    <nav className="actions" aria-label="Pages of steps">
      {link('First', 0, from === 0)}
      {link('Earlier', Math.max(0, from - STEPS_TO_A_PAGE), from === 0)}
      <span className="quiet">
        {count(from + 1)}–{count(later)}
      </span>
      {link('Later', later < latest ? later : undefined, from === latest)}
      {link('Latest', undefined, isFollowing)}
    </nav>
  );
}

function Timeline({ steps, onOpen }: { steps: readonly StepRecord[]; onOpen(): void }): ReactNode {
  const now = useNow();
  const axis = timeAxisOf(steps, now);
  return (
    <div className="timeline" style={{ '--shading': shadingOf(axis.shortened) } as CSSProperties}>
      <ol>
        {steps.map((step) => (
          <StepRow
            key={`${step.kind} ${step.occurrence} ${step.name}`}
            step={step}
            extent={axis.extentOf(step)}
            now={now}
            onOpen={onOpen}
          />
        ))}
      </ol>
      <p className="axis quiet">
        <span>{new Date(axis.startsAt).toLocaleString()}</span>
        {axis.shortened.length > 0 && <span>Shaded stretches are shortened.</span>}
        <span>+{span(axis.endsAt - axis.startsAt)}</span>
      </p>
    </div>
  );
}

/** Returns one background for all rows, which is far cheaper than an element for each stretch in each row. */
function shadingOf(stretches: readonly Extent[]): string {
  const stops = stretches.map(
    ({ from, to }) => `transparent 0 ${from}%, var(--shade) 0 calc(${to}% - 1px), `,
  );
  return `linear-gradient(to right, transparent, ${stops.join('')}transparent 0)`;
}
