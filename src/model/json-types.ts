/** A value that JSON can hold without changing it. */
export type JsonValue = string | number | boolean | null | JsonValue[] | { [key: string]: JsonValue };

/** The types that Millrace refuses to encode, because JSON would garble or drop them. */
type Refused =
  | bigint
  | symbol
  | ((...args: never[]) => unknown)
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>
  | ArrayBufferView
  | RegExp;

/**
 * The type that a value of type `T` has after a trip through JSON, as every input and output makes. A `Date` becomes a
 * `string`, methods are dropped, and a type that JSON cannot hold, such as a `Map`, becomes `never`.
 */
export type Jsonified<T> = unknown extends T
  ? T
  : T extends JsonValue | undefined | void
    ? T
    : T extends Refused
      ? never
      : T extends { toJSON(): infer Replaced }
        ? Jsonified<Replaced>
        : T extends readonly unknown[]
          ? { [Index in keyof T]: Jsonified<T[Index]> }
          : {
              [Key in keyof T as T[Key] extends (...args: never[]) => unknown ? never : Key]: Jsonified<
                T[Key]
              >;
            };
