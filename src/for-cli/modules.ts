// What the command needs to import a user's modules, which may be written in TypeScript.
export { forgetUserModules, importExports, userModuleFiles } from '../modules/import-module.js';
