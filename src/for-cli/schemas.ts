// What the command needs to check an input against a task's schema before it pushes the task.
export { validatorFromJsonSchema } from '../flow/check/input-check.js';
export { decodeJson } from '../model/json.js';
export { validate } from '../model/schema.js';
