// A process can hold two copies of the package, such as its ES modules and its CommonJS build. Each copy has classes of
// its own, but users expect `instanceof` to work on what either has made.

/**
 * Makes `instanceof` with this class true also for instances of the class that has the same `key` in another copy.
 * A subclass keeps the ordinary test, so it matches only its own instances.
 */
export function shareAcrossCopies(shared: abstract new (...args: never[]) => object, key: string): void {
  const mark = Symbol.for(key);
  Object.defineProperty(shared.prototype, mark, { value: true });
  Object.defineProperty(shared, Symbol.hasInstance, {
    configurable: true,
    value(this: unknown, value: unknown): boolean {
      if (this !== shared) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && mark in Object(Object.getPrototypeOf(value));
    },
  });
}
