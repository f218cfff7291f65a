// The operators that fan one stream out to several consumers (`share`, `route`), or several streams in (`zip`).
import { checkArray, checkChoice, checkName } from '../../model/checks.js';
import { invalid } from '../../model/errors.js';
import {
  node,
  port,
  type Awaitable,
  type NodeDefinition,
  type Port,
  type StageContext,
} from '../definition.js';
import { withTimeRole } from '../event-time.js';
import { andThen, type Operator } from './basic.js';

function portsNamed(names: readonly string[]): Record<string, Port> {
  return Object.fromEntries(names.map((name) => [name, port()]));
}

/** Passes its items on unchanged. The shared port does the work of giving each item to one free consumer. */
export const share: Operator<unknown> = node({
  name: 'share',
  inputs: { in: port() },
  outputs: { out: port({ shared: true }) },
  create: ({ emit }) => ({ on: { in: (item) => void emit.out(item) } }),
});

/** Defines a node with an output for each name. It emits each item on the output that `choose` names. */
export function route<Item>(
  names: readonly string[],
  choose: (item: Item, ctx: StageContext) => Awaitable<string>,
): NodeDefinition {
  if (checkArray(names, 'routes').length === 0) throw invalid('routes', 'must name at least one route.');
  for (const [index, name] of names.entries()) {
    if (checkName(name, `routes[${index}]`) === 'errors')
      throw invalid(`routes[${index}]`, 'is an output that every node has.');
  }
  return node({
    name: 'route',
    inputs: { in: port<Item>() },
    outputs: portsNamed(names),
    create: (ctx) => ({
      on: {
        in: (item) =>
          andThen(choose(item, ctx), (name) => void ctx.emit[checkChoice(name, names, 'The route')]!(item)),
      },
    }),
  });
}

/**
 * Defines a node that emits a tuple of one item from each input. The inputs are named `0`, `1` and so on. The node
 * takes one item from each and leaves the rest in their links, so a fast input is slowed and nothing piles up.
 */
export function zip(count: number): NodeDefinition {
  const names = Array.from({ length: count }, (_, index) => String(index));
  const definition = node({
    name: 'zip',
    inputs: portsNamed(names),
    outputs: { out: port<unknown[]>() },
    create({ emit, finish }) {
      /** The items for the next tuple, by input. */
      const row = new Map<string, unknown>();
      let isLastRow = false;
      const handlerFor = (name: string) => (item: unknown) => {
        row.set(name, item);
        if (row.size < count) return;
        emit.out(names.map((each) => row.get(each)));
        row.clear();
        if (isLastRow) finish();
      };
      return {
        on: Object.fromEntries(names.map((name) => [name, handlerFor(name)])),
        accepts: (name) => !row.has(name),
        ended(name) {
          // If the input has given its item for this row, the row can still be completed.
          if (row.has(name)) isLastRow = true;
          else finish();
        },
      };
    },
  });
  return withTimeRole({ regroups: true }, definition);
}
