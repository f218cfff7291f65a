import { useState, type ReactNode } from 'react';
import { parse as parseYaml, type Document } from 'yaml';
import type { FlowGraph, FlowProblem, GraphNode } from '../api/types.js';
import { Field } from '../parts/Field.js';
import { useCatalog } from '../tasks/catalog.js';
import {
  connect,
  disconnect,
  needsOf,
  renameNode,
  setValue,
  textOf,
  valueIn,
  type Change,
} from './document.js';

const NAME = /^[\p{L}\p{N}_-]{1,64}$/u;
const HINTS: Record<string, string> = {
  sleep: 'Such as 30s or 2h.',
  wait: "The signal's name.",
  fail: 'The message that the run fails with.',
  continueOnError: 'With true, each goes on past an item that fails.',
  rule: 'all_succeeded, any_succeeded, any_failed, none_failed, all_done or always.',
  next: 'A node, or a node for each action.',
  action: 'Picks the way out.',
  when: 'Runs only if this holds.',
  each: 'Runs for each item of a list.',
  retry: 'The number of attempts.',
  timeout: 'Such as 30s.',
};

interface InspectorProps {
  document: Document;
  graph: FlowGraph;
  node: GraphNode;
  problems: readonly FlowProblem[];
  edit(change: Change, place?: string): void;
  renamed(name: string): void;
}

/** A field's own text stays while it is being typed in, whether or not that can be taken yet. */
function useTyping(
  shown: string,
  take: (text: string) => string | undefined,
): { problem?: string; props: object } {
  const [typed, setTyped] = useState<{ text: string; problem?: string }>();
  const onChange = ({ target: { value } }: { target: { value: string } }): void =>
    setTyped({ text: value, problem: take(value) });
  return {
    problem: typed?.problem,
    props: { value: typed?.text ?? shown, onChange, onBlur: () => setTyped(undefined), spellCheck: false },
  };
}

function YamlField({
  name,
  hint,
  rows,
  value,
  change,
}: {
  name: string;
  hint?: string;
  rows: number;
  value: unknown;
  change(value: unknown): void;
}): ReactNode {
  const { problem, props } = useTyping(value === undefined ? '' : textOf(value).trimEnd(), (text) => {
    try {
      // An expression by itself is text, whatever YAML would make of its colons.
      return void change(
        text.trim() === '' ? undefined : /^\$\{.*\}$/.test(text.trim()) ? text.trim() : parseYaml(text),
      );
    } catch (error) {
      return `Not taken: ${(error as Error).message.split(/ at line|\n/)[0]!}`;
    }
  });
  const label =
    name[0]!.toUpperCase() + name.slice(1).replace(/[A-Z]/g, (capital) => ` ${capital.toLowerCase()}`);
  return (
    <Field label={label} hint={hint} problem={problem}>
      <textarea rows={rows} {...props} />
    </Field>
  );
}

export function Inspector({ document, graph, node, problems, edit, renamed }: InspectorProps): ReactNode {
  const { name, kind, target } = node;
  const others = graph.nodes.map((each) => each.name).filter((other) => other !== name);
  const isRoute = graph.start !== undefined;
  const fields = Object.keys(useCatalog()?.find((each) => each.name === target)?.schema?.properties ?? {});
  const inputHint =
    fields.length > 0 ? `YAML. It takes ${fields.join(', ')}.` : 'YAML. Empty: what came before it.';
  const [nameProblem, setNameProblem] = useState<string>();

  const field = (key: string, rows = 1, hint = HINTS[key]): ReactNode => (
    <YamlField
      key={key}
      name={key}
      hint={hint}
      rows={rows}
      value={valueIn(document, name, key)}
      change={(value) => edit((draft) => setValue(draft, name, key, value), `${name}.${key}`)}
    />
  );
  function rename(wanted: string): void {
    const problem = others.includes(wanted)
      ? 'Another node has that name.'
      : NAME.test(wanted)
        ? undefined
        : 'Use letters, digits, _ and -.';
    setNameProblem(problem);
    if (problem || wanted === name) return;
    edit((draft) => renameNode(draft, name, wanted));
    renamed(wanted);
  }
  const workKeys = [...(isRoute ? ['action'] : []), 'each', 'continueOnError', 'retry', 'timeout'];
  const moreKeys = [...(isRoute ? [] : ['rule']), 'when', ...(kind === 'fail' ? [] : workKeys)];
  const [named, needed] = [
    needsOf(document, name),
    graph.edges.filter(({ to }) => to === name).map(({ from }) => from),
  ];

  return (
    <>
      {problems.map(({ message, severity }) => (
        <p key={message} className={`fault has-${severity}`}>
          {message}
        </p>
      ))}
      <div className="fields">
        <div>
          <Field label="Name" problem={nameProblem}>
            <input
              defaultValue={name}
              onBlur={(event) => rename(event.target.value)}
              onKeyDown={(event) => event.key === 'Enter' && rename(event.currentTarget.value)}
            />
          </Field>
          {(kind === 'sleep' || kind === 'wait' || kind === 'fail') && field(kind)}
          {isRoute ? (
            field('next', 2)
          ) : (
            <fieldset className="needs">
              <legend>Needs</legend>
              {others.length === 0 && <span className="quiet">There is no other node.</span>}
              {others.map((other) => {
                const isImplied = needed.includes(other) && !named.includes(other);
                const toggle = (draft: Document): void =>
                  named.includes(other)
                    ? disconnect(draft, { from: other, to: name })
                    : connect(draft, other, name);
                return (
                  <label key={other} title={isImplied ? 'An expression or the rule implies it.' : undefined}>
                    <input
                      type="checkbox"
                      checked={isImplied || named.includes(other)}
                      disabled={isImplied}
                      onChange={() => edit(toggle)}
                    />{' '}
                    {other}
                  </label>
                );
              })}
            </fieldset>
          )}
        </div>
        {kind !== 'fail' && field('input', 4, inputHint)}
      </div>
      <details>
        <summary>More</summary>
        <div className="fields">{moreKeys.map((key) => field(key))}</div>
      </details>
    </>
  );
}
