import { createRequire } from 'node:module';

/** Works as `createRequire` does. Bundlers try to follow a direct call of that function, and warn when they cannot. */
export function requireFrom(file: string): NodeJS.Require {
  return Reflect.apply(createRequire, undefined, [file]);
}
