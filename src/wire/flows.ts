// Converts flows and their runs' visits to and from gRPC messages. `to…` makes a message, and `from…` reads one.
import type { FlowInfo, FlowSource, NodeState, Visit } from '../model/flow-data.js';
import { withoutUndefined } from '../util/collections.js';
import { fromTaskError } from './errors.js';
import { fromTaskType, toTaskType } from './fleet.js';
import type * as wire from './messages.generated.js';

export function toPublishRequest({
  text,
  types = [],
  force = false,
  ifAbsent = false,
}: FlowSource): wire.PublishRequest {
  return { definition: text, types: types.map(toTaskType), force, ifAbsent };
}

export function fromPublishRequest({ definition, types, force, ifAbsent }: wire.PublishRequest): FlowSource {
  return { text: definition, types: types.map(fromTaskType), force, ifAbsent };
}

export function toFlow({ definition, ...rest }: FlowInfo): wire.Flow {
  return { ...rest, definitionJson: JSON.stringify(definition) };
}

export function fromFlow({ definitionJson, ...rest }: wire.Flow): FlowInfo {
  return { ...rest, definition: JSON.parse(definitionJson) as FlowInfo['definition'] };
}

export function toVisit({ failures = [], ...rest }: Visit): wire.Visit {
  return { ...rest, failures };
}

export function fromVisit({ state, error, failures, ...rest }: wire.Visit): Visit {
  const tries = failures.map((each) => withoutUndefined({ ...each, error: fromTaskError(each.error!) }));
  return withoutUndefined({
    ...rest,
    state: state as NodeState,
    error: error ? fromTaskError(error) : undefined,
    failures: tries.length > 0 ? tries : undefined,
  });
}
