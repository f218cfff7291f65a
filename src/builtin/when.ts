import { checkFunction } from '../model/checks.js';
import type { Middleware, TaskContext } from '../model/context.js';

/**
 * Makes middleware that applies `middleware` only to the attempts for which `predicate` returns true. The first of
 * the layers is the outermost.
 */
export function when(
  predicate: (ctx: TaskContext) => boolean | Promise<boolean>,
  ...middleware: Middleware[]
): Middleware {
  checkFunction(predicate, 'when.predicate');
  middleware.forEach((layer, index) => checkFunction(layer, `when.middleware[${index}]`));
  return async (ctx, next) => {
    const layers = (await predicate(ctx)) ? middleware : [];
    return layers.reduceRight<typeof next>((inner, layer) => async () => layer(ctx, inner), next)();
  };
}
