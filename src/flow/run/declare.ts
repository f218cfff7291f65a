import { invalidDefinition } from '../../definition/invalid-definition.js';
import type { Backend } from '../../model/backend.js';
import { isMillraceError, messageOf } from '../../model/errors.js';
import type { FlowObject } from '../../model/flow-data.js';
import type { Engine } from '../../queue/engine.js';
import { sleep } from '../../util/async.js';
import { subFlowsFirst } from '../parse/plan.js';

const RETRY_MS = 250;

/**
 * Publishes the flows that a queue was given among its tasks. It rejects if a definition has a problem. If the store is
 * unreachable it resolves all the same, and publishes the flows in the background once the store is back.
 */
export async function declareFlows(
  engine: Engine,
  backend: Backend,
  flows: readonly FlowObject[],
  closing: AbortSignal,
): Promise<void> {
  if (flows.length === 0) return;
  const { store, logger } = engine.options;
  const { checkFlow } = await import('../check/check.js');
  const checked = flows
    .flatMap((flow) => flow.sources)
    .map((source) => {
      const { plan, problems } = checkFlow(source.text);
      if (problems.length > 0) throw invalidDefinition(source.text, plan?.name, problems);
      return { source, plan: plan! };
    });
  const ordered = subFlowsFirst(checked);

  const publishAll = async (): Promise<void> => {
    // Without `force`, an unknown task name that resembles one of another worker would be refused as a typing mistake,
    // and that must not keep this process from starting.
    for (const { source } of ordered) await backend.publish({ ...source, force: true });
  };
  const keepTrying = async (): Promise<void> => {
    while (!closing.aborted) {
      try {
        if (store.isReady()) return await publishAll();
      } catch (error) {
        if (isMillraceError(error, 'CLOSED')) return;
        if (!isMillraceError(error, 'UNAVAILABLE')) return logger.error({ err: error }, messageOf(error));
      }
      await sleep(RETRY_MS, closing);
    }
  };
  try {
    if (store.isReady()) return await publishAll();
  } catch (error) {
    if (!isMillraceError(error, 'UNAVAILABLE')) throw error;
  }
  void keepTrying();
}
