// What the command needs to bundle a user's modules by the same rules by which it imports them.
export { adapterRequestIn, adapterSource } from '../modules/adapter.js';
export { compile, IMPORT_META } from '../modules/compile.js';
export { linkedModule } from '../modules/link.js';
export { packagesAround } from '../modules/project.js';
export { resolveMissing, resolveSource } from '../modules/resolve.js';
export { sourcePositions } from '../modules/source-position.js';
export { isUserFile, needsCompiling } from '../modules/user-files.js';
