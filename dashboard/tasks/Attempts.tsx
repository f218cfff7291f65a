import type { ReactNode } from 'react';
import type { TaskRecord } from '../api/types.js';
import { clock, span } from '../parts/text.js';
import { Failure, Took, useNow } from '../parts/values.js';

/** Each attempt as a bar, on one axis from the push to the end. */
export function Attempts({ task }: { task: TaskRecord }): ReactNode {
  const { history, createdAt, finishedAt } = task;
  const now = useNow();
  const end = Math.max(finishedAt ?? now, createdAt + 1);
  const share = (ms: number): string => `${Math.max(0, (100 * ms) / (end - createdAt))}%`;
  if (history.length === 0) return <p className="quiet">None has begun.</p>;
  return (
    <>
      <ol className="attempts">
        {history.map((attempt, place) => {
          const { startedAt, error, worker } = attempt;
          // An attempt stays open while its task is suspended, and while the task is queued to be resumed.
          const state = error ? 'failed' : attempt.finishedAt === undefined ? task.state : 'succeeded';
          const bar = {
            marginLeft: `min(${share(startedAt - createdAt)}, 100% - 4px)`,
            width: share((attempt.finishedAt ?? end) - startedAt),
          };
          return (
            <li key={place} className={state}>
              <span>
                <strong>#{attempt.attempt}</strong> {state} · <Took of={attempt} />
              </span>
              <span className="quiet clipped">
                {clock(startedAt)} on {worker}
              </span>
              <div className="track">
                <div style={bar} />
              </div>
              {error && (
                <details>
                  <summary>{error.message}</summary>
                  <Failure error={error} />
                </details>
              )}
            </li>
          );
        })}
      </ol>
      <p className="axis quiet">
        <span>pushed</span>
        <span>+{span(end - createdAt)}</span>
      </p>
    </>
  );
}
