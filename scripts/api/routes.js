/** Returns a line for each field of a JSON Schema, and for each value of an enum. */
function linesOf(schema, place) {
  const {
    $ref,
    type = 'any',
    properties = {},
    required = [],
    items,
    anyOf,
    additionalProperties: others,
  } = schema;
  if ($ref) return [`${place}: ${$ref.split('/').at(-1)}`];
  if (anyOf) return anyOf.flatMap((choice) => linesOf(choice, place));
  return [
    ...(schema.enum ? schema.enum.map((value) => `${place} = ${value}`) : [`${place}: ${type}`]),
    ...Object.entries(properties).flatMap(([name, field]) =>
      linesOf(field, `${place}.${name}${required.includes(name) ? '' : '?'}`),
    ),
    ...(items ? linesOf(items, `${place}[]`) : []),
    ...(others ? linesOf(others, `${place}.*`) : []),
  ];
}

/** Returns the lines of api/http.txt: the routes and schemas of the OpenAPI document, without its descriptions. */
export async function routeLines() {
  const { ROUTES } = await import('../../dist/src/server/http/api/api.js');
  const { openApiDocument } = await import('../../dist/src/server/http/api/openapi.js');
  const { paths, components } = openApiDocument(ROUTES);
  const contents = (message, place) =>
    Object.entries(message?.content ?? {}).flatMap(([type, { schema }]) =>
      linesOf(schema, `${place} ${type}`),
    );
  const lines = Object.entries(components.schemas).flatMap(([name, schema]) =>
    linesOf(schema, `schema ${name}`),
  );
  for (const [path, methods] of Object.entries(paths)) {
    for (const [method, { operationId, parameters, requestBody, responses }] of Object.entries(methods)) {
      const route = `${method.toUpperCase()} ${path}`;
      const [status, response] = Object.entries(responses)[0];
      lines.push(
        `${route} is ${operationId}, and answers ${status}`,
        ...parameters.flatMap((parameter) =>
          linesOf(parameter.schema, `${route} ${parameter.in} ${parameter.name}`),
        ),
        ...contents(requestBody, `${route} takes`),
        ...contents(response, `${route} gives`),
      );
    }
  }
  return Array.from(new Set(lines)).sort();
}
