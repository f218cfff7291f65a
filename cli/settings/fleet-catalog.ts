import type { SettingInfo } from './catalog.js';

/** The settings that shape a fleet on Kubernetes. */
export const FLEET_SETTINGS = {
  modules: {
    value: 'path',
    many: 'list',
    only: 'file',
    help: 'the modules to deploy if the command names none',
  },
  workers: { value: 'n', help: 'how many worker pods (default: as they are, or 2)' },
  gateways: { value: 'n', help: 'how many gateway pods (default: as they are, or 2)' },
  cpu: { value: 'cores', help: 'the CPU that a worker requests (default: 250m)' },
  memory: {
    value: 'size',
    help: 'the memory that a worker requests, which is also its limit (default: 512Mi)',
  },
  env: { value: 'NAME=text', many: 'map', help: 'an environment variable for the workers' },
  envSecret: { value: 'name', many: 'list', help: 'a Secret whose keys become variables of the workers' },
  serviceAccount: { value: 'name', help: 'the account that the workers run as' },
  autoscale: { value: 'by', help: 'scale the workers by cpu or backlog (needs KEDA), or off (default: off)' },
  minWorkers: { value: 'n', help: 'the fewest workers that autoscaling leaves (default: 1)' },
  maxWorkers: { value: 'n', help: 'the most workers that autoscaling starts (default: 10)' },
  autoscaleTarget: {
    value: 'n',
    help: 'the load to aim for: percent of --cpu (default: 75), or tasks for each worker (default: --concurrency)',
  },
  image: { value: 'image', help: 'run the workers from this image; the modules are then paths in it' },
  gatewayImage: { value: 'image', help: 'run the gateways from this image' },
  gatewayModule: {
    value: 'path',
    many: 'list',
    help: 'a module whose setup gives the gateways their results store (default: the modules, if they have one)',
  },
  nodeImage: { value: 'image', help: 'the Node image that runs the bundled code (default: node:24-slim)' },
  pullSecret: { value: 'name', many: 'list', help: 'a Secret for pulling the images' },
  redisImage: { value: 'image', help: 'the image of Redis (default: redis:7.4)' },
  redisMemory: { value: 'size', help: "Redis's memory, of which 60% holds data (default: 1Gi)" },
  redisStorage: { value: 'size', help: "the size of Redis's volume (default: 8Gi)" },
  redisFsync: {
    value: 'when',
    help: 'when Redis syncs to disk: always, or everysec to risk a second of writes (default: always)',
  },
  storageClass: { value: 'name', help: "the class of Redis's volume (default: the cluster's)" },
} as const satisfies Record<string, SettingInfo>;
