// Converts statistics and task types to and from gRPC messages. `to…` makes a message, and `from…` reads one.
import { decodeJson } from '../model/json.js';
import type { Stats, TypeInfo } from '../model/record.js';
import type { JsonSchema } from '../model/schema.js';
import { withoutUndefined } from '../util/collections.js';
import type * as wire from './messages.generated.js';

export function toStats({ types, ...counts }: Stats): wire.StatsResponse {
  return {
    counts,
    types: types.map(({ type, paused, flow, workers, ...ofType }) => ({
      type,
      counts: ofType,
      paused,
      flow,
      workers,
    })),
  };
}

export function fromStats({ counts, types }: wire.StatsResponse): Stats {
  return {
    ...counts!,
    types: types.map(({ type, counts: ofType, paused, flow, workers }) => ({
      type,
      ...ofType!,
      paused,
      flow,
      workers,
    })),
  };
}

export function toTaskType({ type, description, inputSchema, outputSchema }: TypeInfo): wire.TaskType {
  return {
    type,
    description,
    inputSchemaJson: inputSchema ? JSON.stringify(inputSchema) : '',
    outputSchemaJson: outputSchema ? JSON.stringify(outputSchema) : '',
  };
}

export function fromTaskType({
  type,
  description,
  inputSchemaJson,
  outputSchemaJson,
}: wire.TaskType): TypeInfo {
  return withoutUndefined({
    type,
    description,
    inputSchema: decodeJson(inputSchemaJson) as JsonSchema | undefined,
    outputSchema: decodeJson(outputSchemaJson) as JsonSchema | undefined,
  });
}
