// Builds the OpenAPI document that the API serves as openapi.json. It is made from the same route objects that answer
// requests, so the two cannot drift apart.

import { z } from 'zod';
import { requiredAccessOfRoute, successStatusOf, type Route } from './route.js';
import { components, Problem, Task } from './schemas.js';

const SCHEMA_REF_PREFIX = '#/components/schemas/';

/**
 * Converts the routes' zod schemas to JSON Schema. `jsonSchemaOf` returns a reference for a schema that has a name in
 * `components`, and the whole definition for any other. zod converts only schemas that have an id, so the unnamed
 * ones get temporary ids, which must not appear in the document.
 */
function convertSchemas(routes: readonly Route[]): {
  namedSchemas: object;
  jsonSchemaOf(schema: z.ZodType): object;
} {
  const registry = z.registry<{ id: string }>();
  const ids = new Map(components);
  const names = Array.from(ids.values());
  const routeSchemas = routes.flatMap(({ query, body, answer }) => [
    query,
    body,
    answer === 'events' ? undefined : answer,
  ]);
  for (const schema of routeSchemas) if (schema && !ids.has(schema)) ids.set(schema, `_${ids.size}`);
  for (const [schema, id] of ids) registry.add(schema, { id });
  const { schemas } = z.toJSONSchema(registry, { io: 'input', uri: (id) => SCHEMA_REF_PREFIX + id });
  const definitionOf = (id: string): object => ({ ...schemas[id], $schema: undefined, $id: undefined });
  return {
    namedSchemas: Object.fromEntries(names.map((id) => [id, definitionOf(id)])),
    jsonSchemaOf: (schema) =>
      components.has(schema)
        ? { $ref: SCHEMA_REF_PREFIX + ids.get(schema)! }
        : definitionOf(ids.get(schema)!),
  };
}

export function openApiDocument(routes: readonly Route[]): object {
  const { namedSchemas, jsonSchemaOf } = convertSchemas(routes);
  const content = (type: string, schema: z.ZodType): object => ({
    content: { [type]: { schema: jsonSchemaOf(schema) } },
  });
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    const { name, method, path, summary, query, body, answer } = route;
    const { properties = {} } = (query ? jsonSchemaOf(query) : {}) as { properties?: Record<string, object> };
    const success =
      answer === 'events'
        ? {
            description: 'Server-sent events: "task" with a record, then "end" or "problem".',
            ...content('text/event-stream', Task),
          }
        : { description: 'Done.', ...(answer && content('application/json', answer)) };
    (paths[path] ??= {})[method.toLowerCase()] = {
      operationId: name,
      summary,
      description: requiredAccessOfRoute(route) === 'read' ? 'A read-only token is enough.' : undefined,
      tags: [path.split('/')[1]],
      parameters: [
        ...Array.from(path.matchAll(/\{(\w+)\}/g), ([, parameter]) => ({
          name: parameter,
          in: 'path',
          required: true,
          schema: { type: 'string' },
        })),
        ...Object.entries(properties).map(([parameter, schema]) => ({
          name: parameter,
          in: 'query',
          schema,
        })),
      ],
      requestBody: body && {
        required: !body.safeParse(undefined).success,
        ...content('application/json', body),
      },
      responses: { [successStatusOf(route)]: success, default: { $ref: '#/components/responses/Problem' } },
    };
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Millrace', version: '1' },
    // The URL is relative to the document, so that it is right under any path prefix.
    servers: [{ url: '.' }],
    // The empty alternative says that the token is optional, because a server may have none.
    security: [{ token: [] }, {}],
    paths,
    components: {
      schemas: namedSchemas,
      responses: {
        Problem: { description: 'A refusal or a failure.', ...content('application/problem+json', Problem) },
      },
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
    },
  };
}
