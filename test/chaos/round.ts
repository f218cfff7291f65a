import { setTimeout as sleep } from 'node:timers/promises';
import type { QueueApi } from 'millrace';
import { endsWithin } from '#internal/util/async.js';
import type { Target } from './fault-kind.js';
import {
  inflict,
  KINDS,
  planFaults,
  plannedEndOf,
  type Fault,
  type Kind,
  type StruckFault,
} from './faults.js';
import type { Fleet } from './fleet.js';
import { Random } from './random.js';
import { STALL_MS } from './until.js';
import { planWorkload, type Batch } from './workload-plan.js';
import { Workload } from './workload.js';

/** A round's tasks and their evidence are in memory, and two rounds' records are in Redis. */
const MAX_TASKS_PER_ROUND = 20_000;
/** Faults may take longer than planned, and these tasks keep the last of them under load. */
const OVERTIME_LOAD = { type: 'plain', tasks: 10, everyMs: 100 };

export interface ChaosSettings {
  /** Fixes the planned tasks and the faults. How they interleave is up to the machine. */
  seed: number;
  tasks: number;
  faults: number;
  kinds: readonly Kind[];
}

export interface RoundPlan {
  name: string;
  producers: Batch[][];
  faults: Fault[];
}

/** Shares the tasks and faults evenly between rounds. Each is planned only when its turn comes. */
export function* planRounds({ seed, tasks, faults, kinds }: ChaosSettings): Generator<RoundPlan> {
  const rounds = Math.max(1, Math.ceil(faults / kinds.length), Math.ceil(tasks / MAX_TASKS_PER_ROUND));
  for (let round = 1; round <= rounds; round++) {
    const share = (total: number) =>
      Math.floor((total * round) / rounds) - Math.floor((total * (round - 1)) / rounds);
    const name = `round${round}`;
    yield {
      name,
      producers: planWorkload(new Random(seed, `${name} workload`), `${name}-task`, share(tasks)),
      faults: planFaults(new Random(seed, `${name} faults`), kinds, share(faults)),
    };
  }
}

/** Loads the fleet under the round's faults, until all is mended and answered or nothing moves any more. */
export async function playRound(fleet: Fleet, clients: [QueueApi, QueueApi], seed: number, plan: RoundPlan) {
  const { name, producers, faults } = plan;
  const workload = new Workload(clients, new Random(seed, `${name} extras`), `${name}-extra`);
  const target: Target = { fleet, workload, evidence: { interruptions: [] } };
  const struck: StruckFault[] = [];
  const failures: string[] = [];
  const note = (error: Error) => void failures.push(error.message);
  for (const { kind } of faults) await KINDS[kind].prepare?.(target);

  const callOff = new AbortController();
  let isInflicting = true;
  const inflicting = inflict(target, faults, struck, callOff.signal)
    .catch(note)
    .finally(() => (isInflicting = false));
  const load = async () => {
    await workload.push(producers, Math.max(0, ...faults.map(plannedEndOf)));
    while (isInflicting && !callOff.signal.aborted) {
      await workload.pushExtra(OVERTIME_LOAD.type, OVERTIME_LOAD.tasks);
      await sleep(OVERTIME_LOAD.everyMs);
    }
    await workload.answered();
  };
  const loading = load().catch(note);
  for (let answers = 0; !(await endsWithin(loading, STALL_MS)); answers = workload.answers) {
    if (workload.answers > answers) continue;
    // The checker names what is missing.
    failures.push(`No waiter got an answer for ${STALL_MS / 1000} s.`);
    break;
  }
  workload.stop();
  callOff.abort();
  // A process that was started again never gets ready if an earlier fault has left Redis down.
  if (!(await endsWithin(inflicting, STALL_MS))) failures.push('A fault was never mended.');
  return { workload, struck, failures, ofFaults: target.evidence };
}
