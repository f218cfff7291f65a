type Values = Record<string, unknown>;

/** Returns the named inputs that are filled in, as the body of a request. A name such as `rateLimit.max` nests. */
export function valuesOf(form: HTMLFormElement): Values {
  const values: Values = {};
  for (const { name, type, value } of form.querySelectorAll<HTMLInputElement>('input[name]')) {
    if (value === '') continue;
    const keys = name.split('.');
    const last = keys.pop()!;
    const parent = keys.reduce((object, key) => (object[key] ??= {}) as Values, values);
    parent[last] = type === 'number' ? Number(value) : value;
  }
  return values;
}
