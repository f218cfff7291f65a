// Reads one level of a user's schema without running it. Standard Schema has no way to look inside a schema, so this
// file knows the layouts of zod 4, zod 3 and valibot. Any other schema counts as having no parts.

/** Which values of a schema matter: those that it accepts (`input`), or those that it returns (`output`). */
export type SchemaSide = 'input' | 'output';

export interface SchemaParts {
  /** The name of the type that the schema demands, such as `Date`, if it is not a container of other schemas. */
  readonly type?: string;
  /** The schemas of an object's fields or a tuple's items, by key. */
  readonly fields?: object;
  /** The schema of each item of an array, or of each value of a record. */
  readonly item?: unknown;
  /** Schemas that each describe the whole value, or one kind of it that no other of them describes. */
  readonly all?: readonly unknown[];
  /** The options of a union, of which a value needs to fit only one. */
  readonly options?: readonly unknown[];
}

/** The properties that the three libraries keep about a schema. Each kind of schema has only a few of them. */
interface Layout {
  readonly [name: string]: unknown;
  readonly type?: unknown;
  readonly options?: readonly unknown[];
}

interface KnownSchema extends Layout {
  readonly _zod?: { readonly def: Layout; readonly bag: { readonly Class?: unknown } };
  readonly _def?: Layout;
  readonly '~standard'?: { readonly vendor: string };
}

const TYPE_NAMES = new Map<unknown, string>([
  ['date', 'Date'],
  ['bigint', 'BigInt'],
  ['map', 'Map'],
  ['set', 'Set'],
  ['null', 'null'],
  ['undefined', 'undefined'],
]);

export function partsOf(given: unknown, side: SchemaSide): SchemaParts {
  const schema = given as KnownSchema | undefined;
  const zod = schema?._zod;
  if (zod) return zod.def.type === 'custom' ? { type: classNameOf(zod.bag.Class) } : zodParts(zod.def, side);
  const vendor = schema?.['~standard']?.vendor;
  if (vendor === 'zod') return zod3Parts(schema!._def!, side);
  return vendor === 'valibot' ? valibotParts(schema!, side) : {};
}

function classNameOf(constructor: unknown): string | undefined {
  return typeof constructor === 'function' ? constructor.name : undefined;
}

function zodParts(def: Layout, side: SchemaSide): SchemaParts {
  switch (def.type) {
    case 'object':
      return { fields: zodShapeOf(def) };
    case 'tuple':
      return { fields: def.items as object };
    case 'array':
      return { item: def.element };
    case 'record':
      return { item: def.valueType };
    case 'union':
      return def.discriminator ? { all: def.options } : { options: def.options };
    case 'intersection':
      return { all: [def.left, def.right] };
    case 'pipe':
      return { all: [side === 'input' ? def.in : def.out] };
    case 'optional':
    case 'nonoptional':
    case 'nullable':
    case 'default':
    case 'prefault':
    case 'readonly':
      return { all: [def.innerType] };
    default:
      return TYPE_NAMES.has(def.type) && !(def.coerce && side === 'input')
        ? { type: TYPE_NAMES.get(def.type) }
        : {};
  }
}

/**
 * Returns the fields of a zod object. A plain read of `def.shape` would fix the values of the user's getters for good,
 * though they may refer to schemas that do not exist yet.
 */
function zodShapeOf(def: Layout): object | undefined {
  const property: { value?: object; get?: { name: string; raw?: object } & (() => unknown) } =
    Object.getOwnPropertyDescriptor(def, 'shape')!;
  const { value, get } = property;
  // Since 4.6, zod keeps the shape as it was written in `raw`. Before, only a getter named `get` changes nothing but
  // its own property. That of a derived schema, such as one from `extend`, also fixes the shape of its source.
  if (get?.name !== 'get' || get.raw) return value ?? get?.raw;
  const shape = def.shape as object;
  Object.defineProperty(def, 'shape', property);
  return shape;
}

/** zod 3 differs from zod 4 in only a few kinds of schema, once the name of the kind is spelt alike. */
function zod3Parts(def: Layout, side: SchemaSide): SchemaParts {
  const type = String(def.typeName)
    .replace(/^Zod|Discriminated|line$/g, '')
    .toLowerCase();
  if (type === 'object') return { fields: (def.shape as () => object)() };
  if (type === 'array') return { item: def.type };
  if (type !== 'effects') return zodParts({ ...def, type }, side);
  const changesValue = (def.effect as Layout).type === (side === 'input' ? 'preprocess' : 'transform');
  return changesValue ? {} : { all: [def.schema] };
}

function valibotParts(schema: Layout, side: SchemaSide): SchemaParts {
  // A pipe has the properties of its first schema, and its later steps may change the value.
  if (side === 'input' ? 'fallback' in schema : 'pipe' in schema) return {};
  if (schema.type === 'union') return { options: schema.options };
  if (schema.type === 'variant' || schema.type === 'intersect') return { all: schema.options };
  if (schema.type === 'record') return { item: schema.value };
  return {
    type: TYPE_NAMES.get(schema.type) ?? classNameOf(schema.class),
    fields: (schema.entries ?? schema.items) as object | undefined,
    item: schema.item,
    all: [schema.wrapped],
  };
}
