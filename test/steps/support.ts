import type { QueueApi } from 'millrace';

/** `count(name, work)` wraps a function so that each of its calls adds the name to `calls`. */
export function counted() {
  const calls: string[] = [];
  const count =
    <T>(name: string, work: (...args: any[]) => T) =>
    (...args: any[]) => {
      calls.push(name);
      return work(...args);
    };
  return { calls, count };
}

/** The task's state, followed by the name and state of each of its steps. */
export async function stepsOf(queue: QueueApi<any>, id: string) {
  const { state, steps = [] } = (await queue.get(id))!;
  return [state, ...steps.map((step) => `${step.name} ${step.state}`)];
}
