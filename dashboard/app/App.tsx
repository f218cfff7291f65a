import { Component, lazy, Suspense, useEffect, useRef, type ReactNode } from 'react';
import { token } from '../api/client.js';
import { CanWrite, useApi } from '../api/hooks.js';
import type { Stats } from '../api/types.js';
import { Flow } from '../flows/Flow.js';
import { Flows } from '../flows/Flows.js';
import icon from '../icon.svg';
import { Limits } from '../limits/Limits.js';
import { Override } from '../limits/Override.js';
import { Overview } from '../overview/Overview.js';
import { Empty, Loaded, Spinner } from '../parts/states.js';
import { Toasts } from '../parts/Toasts.js';
import { Schedules } from '../schedules/Schedules.js';
import { Push } from '../tasks/Push.js';
import { Task } from '../tasks/Task.js';
import { Tasks } from '../tasks/Tasks.js';
import { useAddress, type Address } from './address.js';
import { SignIn } from './SignIn.js';
import { ThemeChoice } from './ThemeChoice.js';

const Editor = lazy(() => import('../editor/Editor.js'));

const SECTIONS = [
  { section: '', title: 'Overview' },
  { section: 'tasks', title: 'Tasks', also: 'push' },
  { section: 'flows', title: 'Flows', also: 'editor' },
  { section: 'schedules', title: 'Schedules' },
  { section: 'limits', title: 'Limits', also: 'override' },
];

export function App(): ReactNode {
  const access = useApi<{ access: 'full' | 'read' }>('/access');
  if (access.error?.code === 'UNAUTHENTICATED') return <SignIn />;
  return (
    <Loaded from={access}>
      {(data) => (
        <CanWrite value={data.access === 'full'}>
          <Shell canWrite={data.access === 'full'} isOffline={access.error !== undefined} />
        </CanWrite>
      )}
    </Loaded>
  );
}

function signOut(): void {
  token.set(null);
  location.reload();
}

function Shell({ canWrite, isOffline }: { canWrite: boolean; isOffline: boolean }): ReactNode {
  const address = useAddress();
  const { error } = useApi<Stats>('/stats');
  const main = useRef<HTMLElement>(null);
  const view = `${address.section}/${address.name ?? ''}`;
  const shown = useRef(view);
  useEffect(() => {
    if (shown.current !== view) main.current!.focus({ preventScroll: true });
    shown.current = view;
    scrollTo(0, 0);
  }, [view]);
  return (
    <>
      <button className="skip" onClick={() => main.current!.focus()}>
        Skip to the content
      </button>
      <header className="bar">
        <a className="brand" href="#/">
          <img src={icon} alt="" width="24" height="24" /> Millrace
        </a>
        <nav aria-label="Main">
          {SECTIONS.map(({ section, title, also }) => (
            <a
              key={section}
              href={`#/${section}`}
              aria-current={[section, also].includes(address.section) ? 'page' : undefined}
            >
              {title}
            </a>
          ))}
        </nav>
        {!canWrite && <span className="tag">Read-only</span>}
        <ThemeChoice />
        {token.get() !== null && <button onClick={signOut}>Sign out</button>}
      </header>
      {(isOffline || error?.isOutage) && (
        <p className="outage" role="alert">
          <strong>Connection lost.</strong> {isOffline ? 'The server does not answer.' : error!.message} What
          you see may be out of date. Trying again…
        </p>
      )}
      <main ref={main} tabIndex={-1}>
        <Guard key={view}>
          <Suspense fallback={<Spinner />}>{viewOf(address, canWrite)}</Suspense>
        </Guard>
      </main>
      <Toasts />
    </>
  );
}

function viewOf({ section, name, query }: Address, canWrite: boolean): ReactNode {
  if (section === '') return <Overview />;
  if (section === 'tasks') return name === undefined ? <Tasks /> : <Task id={name} />;
  if (section === 'flows') return name === undefined ? <Flows /> : <Flow name={name} />;
  if (section === 'schedules') return <Schedules />;
  if (section === 'limits') return <Limits />;
  if (!['push', 'override', 'editor'].includes(section)) return <Empty title="There is no such page" />;
  if (!canWrite) return <Empty title="This page changes things">Your token may only read.</Empty>;
  if (section === 'override') return <Override />;
  return section === 'push' ? <Push /> : <Editor key={`${query.flow}/${query.version}`} />;
}

/** Keeps the navigation alive when a view fails, as when its code cannot be fetched. */
class Guard extends Component<{ children: ReactNode }, { error?: Error }> {
  override state: { error?: Error } = {};

  static getDerivedStateFromError(error: Error): { error: Error } {
    return { error };
  }

  override render(): ReactNode {
    if (!this.state.error) return this.props.children;
    return (
      <Empty title="This view could not be shown">
        {this.state.error.message} <button onClick={() => location.reload()}>Reload</button>
      </Empty>
    );
  }
}
