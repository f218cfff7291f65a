import type { ReactNode } from 'react';
import { call, path } from '../api/client.js';
import { isFinal, useTask } from '../api/hooks.js';
import type { TaskRecord } from '../api/types.js';
import { go, links } from '../app/address.js';
import { RetryFrom } from '../flows/RetryFrom.js';
import { Run, Trail } from '../flows/Run.js';
import { Action } from '../parts/Action.js';
import { Card, Heading } from '../parts/layout.js';
import { Loaded } from '../parts/states.js';
import { clock } from '../parts/text.js';
import { Code, Facts, Failure, Json, State, Time, Took } from '../parts/values.js';
import { Steps } from '../steps/Steps.js';
import { Attempts } from './Attempts.js';
import { Signals } from './Signals.js';

export function Task({ id }: { id: string }): ReactNode {
  return <Loaded from={useTask(id)}>{(task) => <Details task={task} />}</Loaded>;
}

function Details({ task }: { task: TaskRecord }): ReactNode {
  const { id, type, state, error, logs, children, progress, metadata } = task;
  const isRun = task.version !== undefined;
  const badges = (
    <>
      <State state={state} />
      {task.paused && !isFinal(state) && <span className="tag warning">paused</span>}
    </>
  );
  return (
    <>
      <Heading title={type} under={['Tasks', links.tasks()]} beside={badges} below={<code>{id}</code>}>
        <Controls task={task} />
      </Heading>
      <div className="card">
        <Facts of={factsOf(task)} />
      </div>
      {error && (
        <Card
          title={state === 'failed' ? 'Error' : 'Why it ended'}
          aside={<span className="tag">{error.code}</span>}
        >
          <Failure error={error} isFolded={isRun} />
        </Card>
      )}
      <Signals task={task} />
      {task.steps && <Steps steps={task.steps} />}
      {isRun && <Run run={task} />}
      {progress !== undefined && (
        <Card title="Progress">
          <Progress value={progress} />
        </Card>
      )}
      <div className="pair">
        <Card title="Input">
          <Json value={task.input} />
        </Card>
        <Card title="Output">
          <Json value={task.output} absent={isFinal(state) ? 'None.' : 'None yet.'} />
        </Card>
      </div>
      {isRun ? (
        <Trail run={task} />
      ) : (
        <div className="pair">
          <Card title="Attempts">
            <Attempts task={task} />
          </Card>
          <Card title="Logs">
            {logs.length > 0 ? (
              <Code
                text={logs
                  .map(({ at, attempt, message }) => `${clock(at)} #${attempt}  ${message}`)
                  .join('\n')}
              />
            ) : (
              <p className="quiet">The handler has logged nothing.</p>
            )}
          </Card>
        </div>
      )}
      {metadata && (
        <Card title="Metadata">
          <Json value={metadata} />
        </Card>
      )}
      {children.length > 0 && (
        <Card title="Tasks that it pushed">
          <p className="ids">
            {children.map((child) => (
              <a key={child} className="id" href={links.task(child)}>
                {child}
              </a>
            ))}
          </p>
        </Card>
      )}
    </>
  );
}

function factsOf(task: TaskRecord): Record<string, ReactNode> {
  const { type, version, parent, scheduledAt, runAt, finishedAt } = task;
  return {
    Tick: scheduledAt !== undefined && <Time at={scheduledAt} />,
    Pushed: <Time at={task.createdAt} />,
    Due: runAt !== undefined && <Time at={runAt} />,
    Started: <Time at={task.startedAt} />,
    Ended: finishedAt !== undefined && <Time at={finishedAt} />,
    Took: <Took of={task.history.at(-1) ?? task} />,
    Attempts: task.attempts,
    'Workers lost': task.redeliveries || undefined,
    Priority: task.priority || undefined,
    Key: task.key,
    Group: task.group,
    Unique: task.unique,
    Action: task.action,
    Flow:
      version === 0 ? 'a draft' : version && <a href={links.flow(type, { version })}>version {version}</a>,
    Parent: parent && (
      <a className="id" href={links.task(parent)}>
        {parent}
      </a>
    ),
  };
}

/** A share from 0 to 1, a percentage, or `{ done, total }` gets a bar. */
function Progress({ value }: { value: unknown }): ReactNode {
  const { done, total } = Object(value) as { done?: unknown; total?: unknown };
  const [part, whole] = typeof value === 'number' ? [value, value <= 1 ? 1 : 100] : [done, total];
  const hasBar = typeof part === 'number' && typeof whole === 'number' && part <= whole;
  return (
    <>
      {hasBar && <progress className="whole" aria-label="Progress" value={part} max={whole} />}
      <Code text={JSON.stringify(value)} />
    </>
  );
}

function Controls({ task }: { task: TaskRecord }): ReactNode {
  const { id, state, version, paused } = task;
  const post = (verb: string) => (): Promise<unknown> => call('POST', path`/tasks/${id}/${verb}`);
  const noun = version === undefined ? 'task' : 'run';
  if (isFinal(state)) {
    return (
      <>
        <Action
          confirm={`Delete this ${noun}'s record?`}
          perform={() => call('DELETE', path`/tasks/${id}`).then(() => (go(links.tasks()), 'Deleted.'))}
        >
          Delete
        </Action>
        {state !== 'succeeded' && <RetryFrom run={task} />}
        {state !== 'succeeded' && (
          <Action className="primary" perform={post('retry')}>
            Retry
          </Action>
        )}
      </>
    );
  }
  return (
    <>
      {noun === 'run' && (
        <Action perform={post(paused ? 'resume' : 'pause')}>{paused ? 'Resume' : 'Pause'}</Action>
      )}
      <Action confirm={`Stop this ${noun}? It can be retried afterwards.`} perform={post('cancel')}>
        Cancel {noun}
      </Action>
    </>
  );
}
