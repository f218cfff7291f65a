import { createHash } from 'node:crypto';
import type { Objects } from './objects.js';

const REVISION = 'deployment.kubernetes.io/revision';

/** A stand-in for the kubelet, which runs pods and keeps `pod.status` up to date. */
export interface Kubelet {
  start(pod: any): void;
  stop(pod: any): Promise<void>;
  log(pod: any, previous: boolean): string;
  /** The loopback port that stands for a port of the pod. */
  portOf(pod: any, port: number): number;
}

export const isReady = (pod: any) =>
  pod.status.conditions?.some((c: any) => c.type === 'Ready' && c.status === 'True');

/** Imitates the controllers of Deployments and StatefulSets. Each call of `reconcile` makes one step. */
export class Controllers {
  #serial = 0;

  constructor(
    readonly objects: Objects,
    readonly kubelet: Kubelet,
  ) {}

  reconcile() {
    const { objects } = this;
    const workloads = [...objects.list('StatefulSet'), ...objects.list('Deployment')];
    for (const workload of workloads) {
      if (workload.kind === 'Deployment') this.#rollDeployment(workload);
      else this.#rollStatefulSet(workload);
    }
    const isOrphan = (child: any) => !workloads.some((workload) => owns(workload, child));
    for (const replicaSet of objects.list('ReplicaSet').filter(isOrphan)) objects.remove(replicaSet);
    for (const pod of objects.list('Pod').filter(isOrphan)) this.#stop(pod);
  }

  #rollDeployment(deployment: any) {
    const { metadata, spec } = deployment;
    const labels = { 'pod-template-hash': hashOf(spec.template) };
    const name = `${metadata.name}-${labels['pod-template-hash']}`;
    const history = this.objects.list('ReplicaSet').filter((replicaSet) => owns(deployment, replicaSet));
    if (history.at(-1)?.metadata.name !== name) {
      const annotations = { [REVISION]: `${Number(metadata.annotations?.[REVISION] ?? 0) + 1}` };
      metadata.annotations = annotations;
      for (const earlier of history) if (earlier.metadata.name === name) this.objects.remove(earlier);
      const head = childOf(deployment, name, labels);
      this.objects.add({
        kind: 'ReplicaSet',
        metadata: { ...head, annotations },
        spec: structuredClone(spec),
      });
    }
    const [fresh, old] = this.#podsOf(deployment, labels);
    if (fresh.length < spec.replicas) this.#start(deployment, `${name}-${++this.#serial}`, labels);
    if (fresh.length > spec.replicas) this.#stop(fresh.at(-1));
    const available = [...fresh, ...old].filter(isReady).length;
    const spare = old.find((pod) => !isReady(pod) || available > spec.replicas);
    if (spare) this.#stop(spare);
    for (const replicaSet of old.length > 0 ? [] : history.slice(0, -1 - spec.revisionHistoryLimit)) {
      this.objects.remove(replicaSet);
    }
    deployment.status = {
      observedGeneration: metadata.generation,
      replicas: fresh.length + old.length,
      updatedReplicas: fresh.length,
      availableReplicas: available,
    };
  }

  #rollStatefulSet(set: any) {
    const { metadata, spec } = set;
    const name = `${metadata.name}-0`;
    const labels = { 'controller-revision-hash': `${metadata.name}-${hashOf(spec.template)}` };
    const [fresh, old] = this.#podsOf(set, labels);
    for (const pod of old) this.#stop(pod);
    if (!this.objects.find('Pod', name, metadata.namespace)) {
      const volumes = spec.volumeClaimTemplates.map((template: any) => {
        const claim = {
          ...template.metadata,
          name: `${template.metadata.name}-${name}`,
          namespace: metadata.namespace,
        };
        const kind = 'PersistentVolumeClaim';
        if (!this.objects.find(kind, claim.name, claim.namespace))
          this.objects.add({ kind, metadata: claim });
        return { name: template.metadata.name, persistentVolumeClaim: { claimName: claim.name } };
      });
      this.#start(set, name, labels, { volumes });
    }
    set.status = {
      observedGeneration: metadata.generation,
      updateRevision: labels['controller-revision-hash'],
      replicas: 1,
      updatedReplicas: fresh.length,
      readyReplicas: [...fresh, ...old].filter(isReady).length,
    };
  }

  /** Splits pods into those that have the labels and those that do not. Pods that are stopping are left out. */
  #podsOf(owner: any, labels: Record<string, string>) {
    const pods = this.objects
      .list('Pod')
      .filter((pod) => owns(owner, pod) && !pod.metadata.deletionTimestamp);
    const isFresh = (pod: any) =>
      Object.entries(labels).every(([key, value]) => pod.metadata.labels[key] === value);
    return [pods.filter(isFresh), pods.filter((pod) => !isFresh(pod))];
  }

  #start(owner: any, name: string, labels: object, more = {}) {
    const spec = { ...structuredClone(owner.spec.template.spec), ...more };
    const pod = { kind: 'Pod', metadata: childOf(owner, name, labels), spec, status: { phase: 'Pending' } };
    this.kubelet.start(this.objects.add(pod));
  }

  #stop(pod: any) {
    if (pod.metadata.deletionTimestamp) return;
    pod.metadata.deletionTimestamp = new Date().toISOString();
    void this.kubelet.stop(pod).then(() => this.objects.remove(pod));
  }
}

const hashOf = (template: object) =>
  createHash('sha256').update(JSON.stringify(template)).digest('hex').slice(0, 8);
const owns = (owner: any, child: any) => child.metadata.ownerReferences?.[0].uid === owner.metadata.uid;

function childOf({ metadata: { namespace, uid }, spec }: any, name: string, labels: object) {
  return {
    name,
    namespace,
    labels: { ...spec.template.metadata.labels, ...labels },
    ownerReferences: [{ uid }],
  };
}

/** Returns a pod's status, given the status of its one container. */
export function podStatus(pod: any, container: object, ready = false) {
  const { name, image } = pod.spec.containers[0];
  return {
    phase: 'Running',
    conditions: [{ type: 'Ready', status: ready ? 'True' : 'False' }],
    containerStatuses: [{ name, image, ready, restartCount: 0, ...container }],
  };
}
