// The second pass of compiling a flow, after `parse-plan.ts`. It connects the plan's nodes, and finds the problems
// that involve more than one node: unknown names, cycles, unreachable nodes, and expressions that refer to something
// that does not exist where they stand.
import { mayReferToNodes, ROOTS, type RootName } from '../../expression/expression.js';
import type { DataPath, DefinitionProblem } from '../../expression/problems.js';
import { expressionsIn, pathOf, type LocatedExpression, type Template } from '../../expression/template.js';
import { getOrCreate } from '../../util/collections.js';
import { didYouMean } from '../../util/suggest.js';
import { reachableFrom, edgeTargetsOf, type Plan, type PlanNode } from './plan.js';

/** Only this many problems get a "Did you mean" hint, because each hint compares a name with every node's name. */
const MAX_HINTS = 100;
/** The most entries in the message about a cycle. */
const MAX_CYCLE_SHOWN = 12;
/** What an expression can read of `run`. */
const RUN_KEYS = ['id', 'scheduledAt'];

/** Where an expression stands in a definition, which decides what it may refer to. */
interface ExpressionLocation {
  readonly plan: Plan;
  /** The node that holds the expression, or `before` in the flow's initial state, or `after` in its output. */
  readonly at: PlanNode | 'before' | 'after';
  /** Whether `item` and `index` exist here. */
  readonly hasItem: boolean;
  /** Whether `output` exists here, as it does in a node's `set` and `action`. */
  readonly hasOutput?: boolean;
  /** For an inline flow, the location of the node that holds the flow. */
  readonly outer?: ExpressionLocation;
}

/**
 * Completes a plan in place: it adds the needs that expressions imply, fills in each node's dependents, and orders
 * each DAG. Mistakes are added to `problems`. `isChecked` says that the definition has passed its checks before, so
 * the slow work that could only find problems is skipped.
 */
export function linkPlan(root: Plan, problems: DefinitionProblem[], isChecked = false): void {
  const note = (path: DataPath, message: string): void => {
    problems.push({ path, message });
  };
  const noteAtExpression = ({ at }: LocatedExpression, message: string): void => note(pathOf(at), message);
  const hintFor = (name: string, candidates: () => Iterable<string>): string =>
    problems.length < MAX_HINTS ? didYouMean(name, candidates()) : '';
  const routes = new Map<Plan, Reachability>();
  const needed = new Map<PlanNode, Set<string>>();

  function checkNodeName(plan: Plan, name: string, path: DataPath): boolean {
    if (plan.nodes.has(name)) return true;
    note(
      path,
      `names ${JSON.stringify(name)}, which is not a node.${hintFor(name, () => plan.nodes.keys())}`,
    );
    return false;
  }

  /**
   * Returns whether `node` can have run by the time that an expression at this location is evaluated. In a DAG it
   * also makes that so, by adding `node` to the needs of the node that holds the expression.
   */
  function mayHaveRun({ plan, at, hasOutput }: ExpressionLocation, node: PlanNode): boolean {
    if (typeof at === 'string') return at === 'after';
    if (node === at && hasOutput) return true;
    if (plan.start === undefined) {
      if (node !== at) needed.get(at)!.add(node.name);
      return node !== at;
    }
    return isChecked || getOrCreate(routes, plan, () => reachability(plan))(node, at);
  }

  /** Checks a reference to `nodes.<name>`, which means the node of that name in the nearest flow that has one. */
  function checkNodeReference(from: ExpressionLocation, name: string, expression: LocatedExpression): void {
    for (let location: ExpressionLocation | undefined = from; location; location = location.outer) {
      const node = location.plan.nodes.get(name);
      if (node && mayHaveRun(location, node)) return;
      if (node)
        return noteAtExpression(expression, `refers to nodes.${name}, which cannot have run by then.`);
    }
    const hint = hintFor(name, () => visibleNodes(from));
    noteAtExpression(expression, `refers to nodes.${name}, which is not a node.${hint}`);
  }

  function checkTemplate(template: Template | undefined, location: ExpressionLocation): void {
    for (const expression of expressionsIn(template)) {
      if (isChecked && !mayReferToNodes(expression)) continue;
      for (const { root: name, key, nested } of expression.references) {
        // A nested name may be a field of the data, so it counts only if it names a node that is visible here.
        if (nested && !(name === 'nodes' && key !== undefined && isVisible(location, key))) continue;
        if (!ROOTS.includes(name as RootName)) {
          const hint = didYouMean(name, ROOTS) || ` An expression starts from ${ROOTS.join(', ')}.`;
          noteAtExpression(expression, `refers to ${JSON.stringify(name)}, which does not exist.${hint}`);
        } else if ((name === 'item' || name === 'index') && !location.hasItem) {
          noteAtExpression(
            expression,
            `refers to ${name}, which exists only in the input and work of a node with each.`,
          );
        } else if (name === 'output' && !location.hasOutput) {
          noteAtExpression(expression, 'refers to output, which exists only in set and action.');
        } else if (name === 'run' && key !== undefined && !RUN_KEYS.includes(key)) {
          noteAtExpression(expression, `refers to run.${key}, but run has only ${RUN_KEYS.join(' and ')}.`);
        } else if (name === 'nodes' && key !== undefined) {
          checkNodeReference(location, key, expression);
        }
      }
    }
  }

  function linkNode(node: PlanNode, location: ExpressionLocation): void {
    const { plan } = location;
    needed.set(
      node,
      new Set(node.needs.filter((name, index) => checkNodeName(plan, name, [...node.path, 'needs', index]))),
    );
    for (const [action, target] of node.next ?? []) {
      if (target !== null) checkNodeName(plan, target, [...node.path, 'next', action]);
    }
    const perItem = { ...location, hasItem: location.hasItem || node.each !== undefined };
    for (const template of [node.when, node.each]) checkTemplate(template, location);
    checkTemplate(node.input, perItem);
    if ('argument' in node.work) checkTemplate(node.work.argument, perItem);
    if (node.work.kind === 'inline') link(node.work.plan, perItem);
    for (const template of [node.set, node.action]) checkTemplate(template, { ...location, hasOutput: true });
    node.needs.length = 0;
    for (const name of needed.get(node)!) {
      node.needs.push(name);
      plan.nodes.get(name)!.dependents.push(node.name);
    }
    if (node.rule === 'any_failed' && node.needs.length === 0)
      note([...node.path, 'rule'], 'is any_failed, but the node has no needs, so it would never run.');
  }

  function link(plan: Plan, outer?: ExpressionLocation): void {
    const locationAt = (at: ExpressionLocation['at']): ExpressionLocation => ({
      plan,
      at,
      hasItem: outer?.hasItem ?? false,
      outer,
    });
    checkTemplate(plan.state, locationAt('before'));
    for (const node of plan.nodes.values()) linkNode(node, locationAt(node));
    checkTemplate(plan.output, locationAt('after'));
    if (plan.start === undefined) {
      placeAlwaysNodesLast(plan);
      orderDag(plan, problems);
      return markCleanUps(plan);
    }
    if (!checkNodeName(plan, plan.start, [...plan.path, 'start'])) return;
    const reached = reachableFrom([plan.start], (name) => edgeTargetsOf(plan.nodes.get(name)));
    for (const { name, path } of plan.nodes.values()) {
      if (!reached.has(name))
        problems.push({ path, atKey: true, message: 'is unreachable: no edge from start leads to it.' });
    }
  }

  link(root);
}

/** Returns whether one or more edges lead from one node of a route to another. */
type Reachability = (from: PlanNode, to: PlanNode) => boolean;

/**
 * Creates the `Reachability` of a route, which caches what each node reaches. The cache holds byte arrays that are
 * indexed by the nodes' ranks, because sets of names would take gigabytes for the largest routes.
 */
function reachability({ nodes }: Plan): Reachability {
  const edges = Array.from(nodes.values(), (node) =>
    edgeTargetsOf(node).flatMap((name) => nodes.get(name)?.rank ?? []),
  );
  const known = new Map<number, Uint8Array>();
  const reachedFrom = (start: number): Uint8Array => {
    const reached = new Uint8Array(edges.length);
    const pending = [start];
    while (pending.length > 0) {
      for (const next of edges[pending.pop()!]!) {
        if (!reached[next]) pending.push(next);
        reached[next] = 1;
      }
    }
    return reached;
  };
  return ({ rank: from }, { rank: to }) =>
    edges[from]!.includes(to) || getOrCreate(known, from, () => reachedFrom(from))[to] === 1;
}

function visibleNodes(location: ExpressionLocation | undefined): string[] {
  return location ? [...location.plan.nodes.keys(), ...visibleNodes(location.outer)] : [];
}

function isVisible(location: ExpressionLocation | undefined, name: string): boolean {
  return location !== undefined && (location.plan.nodes.has(name) || isVisible(location.outer, name));
}

/** Makes each `always` node that has no needs wait for the rest of the DAG, where it would otherwise run first. */
function placeAlwaysNodesLast({ nodes }: Plan): void {
  const all = Array.from(nodes.values());
  const unplaced = all.filter(({ rule, needs }) => rule === 'always' && needs.length === 0);
  if (unplaced.length === 0) return;
  const later = reachableFrom(
    unplaced.map(({ name }) => name),
    (name) => nodes.get(name)!.dependents,
  );
  for (const last of all) {
    if (later.has(last.name) || !last.dependents.every((name) => later.has(name))) continue;
    for (const node of unplaced) {
      node.needs.push(last.name);
      last.dependents.push(node.name);
    }
  }
}

function markCleanUps({ nodes, order }: Plan): void {
  for (const node of order.toReversed()) {
    node.isCleanUp =
      node.rule === 'always' &&
      node.work.kind !== 'fail' &&
      node.dependents.every((name) => nodes.get(name)!.isCleanUp);
  }
}

/** Fills in a DAG's `order` by a topological sort. If nodes are left over, it reports one cycle among them. */
function orderDag({ nodes, order }: Plan, problems: DefinitionProblem[]): void {
  const unmet = new Map(Array.from(nodes.values(), (node) => [node.name, node.needs.length]));
  for (const node of nodes.values()) if (node.needs.length === 0) order.push(node);
  for (const node of order) {
    unmet.delete(node.name);
    for (const name of node.dependents) {
      unmet.set(name, unmet.get(name)! - 1);
      if (unmet.get(name) === 0) order.push(nodes.get(name)!);
    }
  }
  // Each node that is left over needs another such node, so following those needs must lead into a cycle.
  const walked = new Set<string>();
  let [name] = unmet.keys();
  if (name === undefined) return;
  while (!walked.has(name)) {
    walked.add(name);
    name = nodes.get(name)!.needs.find((need) => unmet.has(need))!;
  }
  const walk = Array.from(walked);
  const cycle = [...walk.slice(walk.indexOf(name)), name];
  if (cycle.length > MAX_CYCLE_SHOWN) cycle.splice(MAX_CYCLE_SHOWN - 2, Infinity, '…', name);
  problems.push({
    path: [...nodes.get(name)!.path, 'needs'],
    message: `forms a cycle: ${cycle.join(' → ')}. For a loop, use a route with start and next.`,
  });
}
