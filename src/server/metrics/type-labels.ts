/**
 * The most task types that get a `type` label of their own in a metric. Any producer can invent a type, and each
 * label value adds time series to Prometheus, so their number needs a bound.
 */
export const MAX_TYPE_LABELS = 200;
/** The label that all further types share. */
export const OTHER_TYPES = '(other)';
