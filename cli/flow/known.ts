import { isFlow, isTask, typeInfoOf, type Backend } from '../../src/for-cli/basics.js';
import type { FlowInfo, Task, TypeInfo } from '../../src/index.js';

/** The tasks and flows that a flow file may name. If two have the same name, the later one counts. */
export interface TasksAndFlows {
  readonly types: readonly TypeInfo[];
  readonly flows: readonly FlowInfo['definition'][];
}

export function knownFromTasks(tasks: readonly Task[]): TasksAndFlows {
  return {
    types: tasks.flatMap((task) => (isTask(task) && !isFlow(task) ? typeInfoOf(task) : [])),
    flows: tasks
      .flatMap((task) => (isFlow(task) ? task.sources : []))
      .map(({ text }) => JSON.parse(text) as FlowInfo['definition']),
  };
}

export async function knownToQueue(backend: Backend): Promise<TasksAndFlows> {
  const [types, flows] = await Promise.all([backend.types(), backend.flows()]);
  return { types, flows: flows.map(({ definition }) => definition) };
}
