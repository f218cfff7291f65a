import { createContext, useContext, useEffect, useSyncExternalStore } from 'react';
import useSWR, { mutate, type SWRConfiguration, type SWRResponse } from 'swr';
import { call, listen, path, withQuery, type ApiError } from './client.js';
import type { NodeState, TaskRecord } from './types.js';

const REFRESH_MS = 2000;
/** Each event holds all the steps of its task, so a task with more than these is only refreshed. */
const MAX_STEPS_FOLLOWED = 500;

export type Loading<Data> = SWRResponse<Data, ApiError>;

export const CanWrite = createContext(false);
export const useCanWrite = (): boolean => useContext(CanWrite);

export function isFinal(state: NodeState): boolean {
  return ['succeeded', 'failed', 'cancelled', 'skipped'].includes(state);
}

/** What a path gives, kept fresh while the tab is in view. */
export function useApi<Data>(
  to: string | undefined,
  options: SWRConfiguration<Data, ApiError> = {},
): Loading<Data> {
  return useSWR<Data, ApiError>(to ?? null, (key: string) => call<Data>('GET', key), {
    refreshInterval: REFRESH_MS,
    dedupingInterval: 200,
    // An outage is asked about at an even pace, so that the page is back as soon as the server is.
    onErrorRetry: (error, _key, _config, again) =>
      void (error.isOutage && setTimeout(() => void again(), REFRESH_MS)),
    ...options,
  });
}

export function refreshAll(): Promise<unknown> {
  return mutate(() => true);
}

function onVisibility(changed: () => void): () => void {
  document.addEventListener('visibilitychange', changed);
  return () => document.removeEventListener('visibilitychange', changed);
}

/** A record that follows its task. The refresh stays on, since a node's start is no change of its run's record. */
export function useTask(id: string | undefined): Loading<TaskRecord> {
  const task = useApi<TaskRecord>(id === undefined ? undefined : path`/tasks/${id}`);
  // A browser has six connections for a host, so hidden tabs must not hold any.
  const isVisible = useSyncExternalStore(onVisibility, () => !document.hidden);
  const isSmall = (task.data?.steps?.length ?? 0) <= MAX_STEPS_FOLLOWED;
  const follows = isVisible && isSmall && task.data !== undefined && !task.error && !isFinal(task.data.state);
  const { mutate: update } = task;
  useEffect(() => {
    if (!follows) return undefined;
    const leaving = new AbortController();
    const hear = (event: string, data: unknown): void =>
      void (event === 'task' && update(data as TaskRecord, { revalidate: false }));
    const follow = (): void => {
      if (leaving.signal.aborted) return;
      const again = (): void => void setTimeout(follow, REFRESH_MS);
      listen(withQuery('/events', { id, latest: 'true' }), leaving.signal, hear).then(again, again);
    };
    follow();
    return () => leaving.abort();
  }, [id, follows, update]);
  return task;
}
