import { useEffect, useMemo, useSyncExternalStore } from 'react';
import { path, withQuery } from '../api/client.js';

// A view's address is in the fragment, so the app works under any prefix and an id may hold any text.

export interface Address {
  readonly section: string;
  readonly name: string | undefined;
  readonly query: Readonly<Record<string, string | undefined>>;
}

type Query = Parameters<typeof withQuery>[1];

export const links = {
  tasks: (query: Query = {}): string => withQuery('#/tasks', query),
  task: (id: string, query: Query = {}): string => withQuery(path`#/tasks/${id}`, query),
  push: (type?: string): string => withQuery('#/push', { type }),
  flow: (name: string, query: Query = {}): string => withQuery(path`#/flows/${name}`, query),
  limits: (): string => '#/limits',
  override: (target: Query = {}): string => withQuery('#/override', target),
  editor: (query: Query = {}): string => withQuery('#/editor', query),
};

function parse(hash: string): Address {
  const [, route = '', search] = /^#?\/?([^?]*)(?:\?(.*))?$/s.exec(hash)!;
  const [section = '', name] = route.split('/');
  const query = Object.fromEntries(new URLSearchParams(search));
  try {
    return { section, name: name ? decodeURIComponent(name) : undefined, query };
  } catch {
    return { section, name, query };
  }
}

function onChange(changed: () => void): () => void {
  addEventListener('hashchange', changed);
  return () => removeEventListener('hashchange', changed);
}

export function useAddress(): Address {
  const hash = useSyncExternalStore(onChange, () => location.hash);
  return useMemo(() => parse(hash), [hash]);
}

export function go(link: string): void {
  location.hash = link;
}

/** The present view with some of its query changed. */
export function amended(changes: Query): string {
  return withQuery(location.hash.split('?')[0] || '#/', { ...parse(location.hash).query, ...changes });
}

/** For a change too small for the back button. */
export function amend(changes: Query): void {
  location.replace(amended(changes));
}

export function useTitle(title: string): void {
  useEffect(() => void (document.title = `${title} · Millrace`), [title]);
}
