// The types that make the compiler name a mistake in a call of `task()`.
//
// When a call fits neither of two overloads, the compiler says "No overload matches this call" and lists both. But it
// passes over an overload that takes another number of arguments, and then reports the mistake itself. So the overload
// that the caller did not mean demands a second argument. None of this changes which calls compile.

/**
 * The constraint of the type parameter `Batch`. A `batch` option does not fit it, so the compiler falls back on the
 * constraint itself. `Batch` is therefore a plain type even if the option's type is generic.
 */
export type BatchPresence = 'given' | undefined;

/** `Yes` if the call has a `batch` option, `No` if it has none, and either if the option's type is `any`. */
export type IfBatch<Batch, Yes, No> = 0 extends 1 & Batch ? Yes | No : [Batch] extends [undefined] ? No : Yes;

/**
 * The further parameters of the overload that was not meant. There are none if the options' `Keys` were not inferred,
 * as in a call with explicit type arguments, because either overload may then be the right one.
 */
export type NotMeant<Keys> = PropertyKey extends Keys ? [] : [never];

/** Infers `Keys` and `Batch` from the options. It always resolves to `unknown`, so it checks nothing. */
export type InferFromOptions<Keys extends PropertyKey, Batch> = [Batch] extends [never]
  ? { [Key in Keys]?: unknown } & { batch?: Batch }
  : unknown;

/** Puts the name of a required option that is not among the `Keys` into the first line of the compiler's message. */
export type Require<Option extends string, Keys> = [Option] extends [Keys] ? unknown : MissingOption<Option>;

type MissingOption<Option extends string> = { [Key in Option]: unknown };
