import type { V2HorizontalPodAutoscalerSpec } from '@kubernetes/client-node';
import type { Autoscaling } from '../fleet-spec.js';
import { objectHeader, type KubeObject } from '../kinds.js';
import { PORTS, type FleetNames } from '../names.js';

/**
 * Returns the objects that scale the workers: a HorizontalPodAutoscaler for CPU, or KEDA's objects for the backlog.
 * KEDA calls the gateway from a namespace of its own, so the gateway's address must name the fleet's `namespace`.
 */
export function autoscalers(names: FleetNames, autoscaling: Autoscaling, namespace: string): KubeObject[] {
  const { by, min, max, target } = autoscaling;
  const scaleTargetRef = { apiVersion: 'apps/v1', kind: 'Deployment', name: names.of('worker') };
  if (by === 'cpu') {
    const resource = { name: 'cpu', target: { type: 'Utilization', averageUtilization: target } };
    const spec: V2HorizontalPodAutoscalerSpec = {
      scaleTargetRef,
      minReplicas: min,
      maxReplicas: max,
      metrics: [{ type: 'Resource', resource }],
    };
    return [{ ...objectHeader('HorizontalPodAutoscaler', names, 'worker'), spec }];
  }
  // KEDA asks the gateway for the backlog. Waiting tasks are not BullMQ jobs, so no list in Redis has their number.
  const trigger = {
    type: 'metrics-api',
    metricType: 'AverageValue',
    metadata: {
      url: `http://${names.of('gateway')}.${namespace}.svc:${PORTS.http}/backlog`,
      valueLocation: 'tasks',
      targetValue: String(target),
      authMode: 'bearer',
    },
    authenticationRef: { name: names.of('worker') },
  };
  const secretTargetRef = [{ parameter: 'token', name: names.of('gateway'), key: 'read-token' }];
  return [
    { ...objectHeader('TriggerAuthentication', names, 'worker'), spec: { secretTargetRef } },
    {
      ...objectHeader('ScaledObject', names, 'worker'),
      spec: { scaleTargetRef, minReplicaCount: min, maxReplicaCount: max, triggers: [trigger] },
    },
  ];
}
