// Builds the engine, which handles tasks, and the flows above it. It joins the two into the one `Backend` that a
// queue's callers use. `createQueue` calls it once the store and the broker are open.
import { DataLossDetector } from './api/data-loss.js';
import { RememberedDeclarations } from './api/declarations.js';
import { Flows } from './flow/run/flows.js';
import { createFlowParts } from './flow/run/parts.js';
import type { Backend, PauseTarget } from './model/backend.js';
import { CLEANUP_TIMEOUT_MS, Engine, type EngineOptions } from './queue/engine.js';
import { endsWithin } from './util/async.js';

export interface OpenedEngine {
  readonly engine: Engine;
  readonly flows: Flows;
  /** The backend for a gateway's callers and for handlers. */
  readonly backend: Backend;
  /**
   * The backend for calls on the queue object itself. It remembers the flows and schedules that are declared through
   * it, and declares them again if the store loses its data.
   */
  readonly ownBackend: Backend;
  close(): Promise<void>;
}

export function openEngine(
  options: Omit<EngineOptions, 'flowHooks' | 'flowReader'>,
  maxValueBytes: number,
): OpenedEngine {
  const { store, clock, logger, shared } = options;
  const parts = createFlowParts(store, clock, maxValueBytes);
  const engine = new Engine({ ...options, flowHooks: parts.hooks, flowReader: parts.reader });
  const flows = new Flows(engine, parts);
  const backend = joinBackend(engine, flows);
  // A store that is not shared lives in this process's memory, so it cannot lose its data while the process lives.
  const declarations = shared ? new RememberedDeclarations(backend, logger) : undefined;
  const dataLoss = declarations && new DataLossDetector(backend.epoch, declarations, logger);
  if (dataLoss) engine.storeUseListeners.add(() => dataLoss.checkSoon());

  const close = async (): Promise<void> => {
    dataLoss?.close();
    await engine.finishPushes();
    if (flows.busy) await endsWithin(flows.idle(), CLEANUP_TIMEOUT_MS);
    await engine.close();
    flows.close();
  };
  return { engine, flows, backend, ownBackend: declarations?.backend ?? backend, close };
}

/**
 * Adds the calls about flows to the engine's backend. Calls that change something first wait until the watches that
 * have been opened are listening, so that those watches see the change.
 */
function joinBackend(engine: Engine, flows: Flows): Backend {
  const setPaused = async (target: PauseTarget, paused: boolean): Promise<void> => {
    if ('schedule' in target) return engine.schedules.setPaused(target.schedule, paused);
    if ('id' in target) return flows.setRunPaused(target.id, paused);
    if (target.group !== undefined) return engine.limits.setGroupPaused(target.type, target.group, paused);
    // Flows and tasks share one set of names. A name that is not a flow's is paused as a task type.
    if (!(await flows.setTypePaused(target.type, paused))) await engine.pauses.set(target.type, paused);
  };
  return {
    ...engine.backend,
    setPaused: (target, paused) => engine.onceWatchesListen(() => setPaused(target, paused)),
    publish: (source) => engine.onceWatchesListen(() => flows.publish(source)),
    flows: (name) => flows.list(name),
    signal: (id, name, valueJson, signalId) =>
      engine.onceWatchesListen(() => flows.signal(id, { name, valueJson, signalId })),
    trail: (id, query) => flows.trail(id, query),
  };
}
