// Checks a flow against the tasks and flows that it uses: that they exist, and that the data which the flow passes to
// them can fit their JSON Schemas. `check.ts` calls it on the compiled plan.
//
// The schema of a node's input is inferred from literals and from plain paths such as `${nodes.a.rows}`. Anything
// that JSONata computes may have any value. `schema-fit.ts` compares the schemas.
import type { DataPath, DefinitionProblem } from '../../expression/problems.js';
import { pathOf, type LocatedExpression, type Template } from '../../expression/template.js';
import { joinPath } from '../../model/json.js';
import type { TypeInfo } from '../../model/record.js';
import type { JsonSchema } from '../../model/schema.js';
import { didYouMean, nearestName } from '../../util/suggest.js';
import { incomingEdgesOf, type Plan, type PlanNode } from '../parse/plan.js';
import { ANY, findMismatch, schemaAt } from './schema-fit.js';

/** The tasks and flows that a definition may name. If a map is absent, every name of that kind is accepted. */
export interface KnownTasksAndFlows {
  readonly types?: ReadonlyMap<string, TypeInfo>;
  readonly flows?: ReadonlyMap<string, { inputSchema?: JsonSchema }>;
}

/** The schemas of `input` and `item` at some point of a flow. */
interface SchemaScope {
  readonly plan: Plan;
  readonly input: JsonSchema;
  readonly item?: JsonSchema;
  /** For an inline flow, the scope of the node that holds the flow. */
  readonly outer?: SchemaScope;
}

/** What an edge of a route gives to a node without `input`. `from` describes the edge in a message. */
interface Arrival {
  readonly schema: JsonSchema;
  readonly from: string;
}

const ERROR_SCHEMA: JsonSchema = {
  type: 'object',
  properties: { code: { type: 'string' }, name: { type: 'string' }, message: { type: 'string' } },
  required: ['code', 'name', 'message'],
};

/** Adds a problem for each unknown task or flow in a plan, and for each input that cannot fit its schema. */
export function checkUses(
  root: Plan,
  { types, flows }: KnownTasksAndFlows,
  problems: DefinitionProblem[],
): void {
  const note = (path: DataPath, message: string, doubt?: DefinitionProblem['doubt']): void => {
    problems.push({ path, message, doubt });
  };

  function checkType(type: string, path: DataPath): void {
    if (!types || types.has(type) || flows?.has(type)) return;
    const near = nearestName(type, types.keys(), 2);
    // Names that differ only in their digits, such as step1 and step2, are not taken for misspellings.
    const isMisspelt = near !== undefined && near.replace(/\d/g, '') !== type.replace(/\d/g, '');
    const message = `names the task ${JSON.stringify(type)}, which is not known.${didYouMean(type, types.keys())}`;
    note(path, message, isMisspelt ? 'misspelt' : 'unknown');
  }

  /** Returns the schema of a node's output. It is known only for a task that has no fallback. */
  function outputOf({ work, each, continueOnError, fallback }: PlanNode): JsonSchema {
    const one = (work.kind === 'task' && fallback.length === 0 && types?.get(work.type)?.outputSchema) || ANY;
    if (!each) return one;
    if (!continueOnError) return { type: 'array', items: one };
    const result = objectOf([
      ['ok', { type: 'boolean' }],
      ['output', one],
      ['error', ERROR_SCHEMA],
    ]);
    return { type: 'array', items: { ...result, required: ['ok'] } };
  }

  /** Returns the schema of an expression's value, and notes a path that the schemas rule out. */
  function schemaOfPath({ steps, at, source }: LocatedExpression, scope: SchemaScope): JsonSchema {
    if (!steps) return ANY;
    const [name, key] = steps;
    let schema = ANY;
    let depth = 1;
    if (name === 'item') schema = scope.item ?? ANY;
    // In an inline flow, `input.x` may come from an enclosing flow's input, so its schema is not known.
    if (name === 'input' && (!scope.outer || key === undefined)) schema = scope.input;
    if (name === 'nodes' && key !== undefined) {
      let owner: SchemaScope | undefined = scope;
      while (owner && !owner.plan.nodes.has(String(key))) owner = owner.outer;
      if (owner) {
        schema = outputOf(owner.plan.nodes.get(String(key))!);
        depth = 2;
      }
    }
    for (; depth < steps.length; depth++) {
      const inner = schemaAt(schema, steps[depth]!);
      if (!inner) {
        const keys = Object.keys(schema.properties ?? {});
        const lack = `${joinPath(String(name), steps.slice(1, depth))} has no ${JSON.stringify(steps[depth])}`;
        note(
          pathOf(at),
          `refers to ${source}, but by its schema ${lack}.${didYouMean(String(steps[depth]), keys)}`,
        );
        return ANY;
      }
      schema = inner;
    }
    return schema;
  }

  /** Returns the schema of a template's value, and checks the paths in the template on the way. */
  function schemaOf(template: Template | undefined, scope: SchemaScope): JsonSchema {
    switch (template?.kind) {
      case 'literal':
        return { const: template.value };
      case 'expression':
        return schemaOfPath(template.expression, scope);
      case 'text':
        for (const part of template.parts) if (typeof part !== 'string') schemaOfPath(part, scope);
        return { type: 'string' };
      case 'array':
        return { type: 'array', items: { anyOf: template.items.map((item) => schemaOf(item, scope)) } };
      case 'object':
        return objectOf(template.fields.map(([key, field]) => [key, schemaOf(field, scope)]));
      default:
        return ANY;
    }
  }

  /**
   * Returns the schema of what a node gets if it has no `input`. Where needs may fail it is unknown, and on a route it
   * depends on the edge.
   */
  function defaultInputOf({ needs, rule }: PlanNode, scope: SchemaScope): JsonSchema {
    const { plan, input } = scope;
    if (plan.start !== undefined || rule !== 'all_succeeded') return ANY;
    const outputs = needs.map((name): [string, JsonSchema] => [name, outputOf(plan.nodes.get(name)!)]);
    return outputs.length > 1 ? objectOf(outputs) : (outputs[0]?.[1] ?? input);
  }

  /** Returns what reaches a node of a route from the start and along each edge. */
  function arrivalsAt(
    { name }: PlanNode,
    edges: readonly { from: PlanNode; action: string }[],
    { plan, input }: SchemaScope,
  ): Arrival[] {
    const arrivals = edges.map(({ from, action }): Arrival => {
      // A skipped node takes its default edge with whatever came before it.
      const output = from.when && action === 'default' ? ANY : outputOf(from);
      // A node that has succeeded can choose these two actions as well.
      const mayBeError = action === 'error' || action === 'timeout';
      return {
        schema: mayBeError ? { anyOf: [ERROR_SCHEMA, output] } : output,
        from: `after ${from.name}${action === 'default' ? '' : ` (${action})`}`,
      };
    });
    return name === plan.start ? [{ schema: input, from: 'at the start' }, ...arrivals] : arrivals;
  }

  function checkNode(node: PlanNode, outside: SchemaScope, arrivals: readonly Arrival[]): void {
    const { work, path } = node;
    const list = node.each && schemaOf(node.each, outside);
    const notList = list && findMismatch(list, { type: 'array' }, 'it');
    if (notList) note([...path, 'each'], `needs a list, but ${notList}.`);
    const scope = list ? { ...outside, item: schemaAt(list, 0) ?? ANY } : outside;
    const input = node.input ? schemaOf(node.input, scope) : list ? scope.item! : defaultInputOf(node, scope);
    for (const template of [node.when, node.set, node.action]) schemaOf(template, outside);

    const checkInputFits = (name: string): void => {
      const wanted = (flows?.get(name) ?? types?.get(name))?.inputSchema;
      const reason = wanted && findMismatch(input, wanted, 'input');
      if (reason) note([...path, 'input'], `cannot fit ${name}: ${reason}.`);
      if (!wanted || node.input || list) return;
      for (const { schema, from } of arrivals) {
        const misfit = findMismatch(schema, wanted, 'input');
        const message = `cannot fit ${name} ${from}: ${misfit}.`;
        if (misfit) problems.push({ path: [...path, 'input'], message, onlyWarnsIfPublished: true });
      }
    };
    if (work.kind === 'inline') checkPlan({ ...scope, plan: work.plan, input, outer: scope });
    if (work.kind === 'task') {
      checkType(work.type, [...path, 'task']);
      checkInputFits(work.type);
    }
    if (work.kind === 'flow' && work.name !== root.name) {
      const missing = `names the flow ${JSON.stringify(work.name)}, which is not published.`;
      if (flows && !flows.has(work.name))
        note([...path, 'flow'], missing + didYouMean(work.name, flows.keys()), 'unpublished');
      checkInputFits(work.name);
    }
    node.fallback.forEach((type, index) => {
      checkType(type, [...path, 'fallback', index]);
      checkInputFits(type);
    });
  }

  function checkPlan(scope: SchemaScope): void {
    const edges = incomingEdgesOf(scope.plan);
    for (const node of scope.plan.nodes.values())
      checkNode(node, scope, arrivalsAt(node, edges.get(node.name) ?? [], scope));
    schemaOf(scope.plan.output, scope);
  }

  checkPlan({ plan: root, input: root.inputSchema ?? ANY });
}

/** Returns the schema of an object that has exactly these fields. */
function objectOf(fields: [string, JsonSchema][]): JsonSchema {
  const required = fields.map(([key]) => key);
  return { type: 'object', properties: Object.fromEntries(fields), required, additionalProperties: false };
}
