/** Works as `createRequire` does. webpack rewrites an import of that function, and may turn it into `undefined`. */
export function requireFrom(file: string): NodeJS.Require {
  return process.getBuiltinModule('node:module').createRequire(file);
}
