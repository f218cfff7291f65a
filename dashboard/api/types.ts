// The shapes of the API's answers. Types only: no code of the server is in the page.
export type { FlowInfo, NodeRecord, NodeState, Publication, Visit } from '../../src/model/flow-data.js';
export type {
  FlowCheck,
  FlowGraph,
  FlowGraphs,
  FlowProblem,
  GraphEdge,
  GraphNode,
} from '../../src/model/flow-graph.js';
export type {
  Page,
  Stats,
  TaskError,
  TaskRecord,
  TaskState,
  ThrownError,
  TypeInfo,
  TypeStats,
  WorkerInfo,
} from '../../src/model/record.js';
export type { ScheduleRecord } from '../../src/model/schedule.js';
export type { StepRecord, StepState } from '../../src/model/steps.js';
export type { GroupStats, LimitRecord, TaskLimits, LimitSettings } from '../../src/model/task-limits.js';
export type { ActivityReport as Activity, ActivityTally as Tally } from '../../src/queue/activity.js';

export interface List<Item> {
  items: Item[];
}
