// What the command needs to read, check and draw flow definitions. Importing this file loads YAML and JSONata.
export { flow } from '../api/define-flow.js';
export { invalidDefinition } from '../definition/invalid-definition.js';
export { pathText, problemText, stopsPublishing, type DefinitionProblem } from '../expression/problems.js';
export { checkFlow, type CheckedFlow } from '../flow/check/check.js';
export { drawPlan } from '../flow/check/draw-plan.js';
export { compile } from '../flow/parse/compile.js';
export { allNodes, reachableFrom, subFlowsFirst, type Plan, type PlanNode } from '../flow/parse/plan.js';
