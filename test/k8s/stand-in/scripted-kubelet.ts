import { podStatus, type Kubelet } from './controllers.js';

export const RUNNING = { state: { running: {} } };

/** Runs nothing. A pod is ready at once, unless the test gives it another status. */
export class ScriptedKubelet implements Kubelet {
  /** The status that each component's pods get, for the pods that start from now on. */
  statuses: Record<string, (pod: any) => object> = {};
  /** The logs by the pod's name. The log from before a restart has `/previous` after the name. */
  readonly logs = new Map<string, string>();
  /** The port on which the test runs a gateway. */
  gatewayPort?: number;
  /** Pods stay until this has resolved. */
  drained: Promise<void> = Promise.resolve();

  start(pod: any) {
    pod.status = this.statuses[pod.spec.containers[0].name]?.(pod) ?? podStatus(pod, RUNNING, true);
  }

  stop() {
    return this.drained;
  }

  log(pod: any, previous: boolean) {
    return this.logs.get(pod.metadata.name + (previous ? '/previous' : '')) ?? '';
  }

  portOf(_pod: any, port: number) {
    if (port !== 50051 || !this.gatewayPort) throw Object.assign(new Error('nothing listens'), { code: 500 });
    return this.gatewayPort;
  }
}
