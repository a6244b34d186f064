// Pieces of JSON Schema for the chart's values. Helm reads patterns as Go does, so they have no lookaround.

export const boolean = { type: 'boolean' };
export const text = { type: 'string' };
export const matching = (pattern) => ({ type: 'string', pattern: `^(${pattern})$` });
/** The empty string is how values.yaml leaves a value out. */
export const emptyOr = (pattern) => matching(`|${pattern}`);
export const oneOf = (...choices) => ({ enum: choices });
export const integer = (minimum, maximum) => ({ type: 'integer', minimum, maximum });
export const listOf = (items) => ({ type: 'array', items });
export const mapOf = (values) => ({ type: 'object', additionalProperties: values });
export const anyObject = { type: 'object' };

/** Refuses keys that it does not list. */
export const some = (properties, required = []) => ({
  type: 'object',
  additionalProperties: false,
  properties,
  ...(required.length > 0 && { required }),
});

/** Also refuses a missing key, which is what Helm makes of a null. Only the `optional` ones may be dropped that way. */
export const all = (properties, optional = {}) => some({ ...properties, ...optional }, Object.keys(properties));

const LABEL = '[a-z0-9]([a-z0-9-]*[a-z0-9])?';
const NAME = `${LABEL}(\\.${LABEL})*`;
const QUANTITY = '[0-9]+(\\.[0-9]+)?(m|k|[KMGTPE]i|[MGTPE]|[eE][0-9]+)?';
const LABEL_VALUE = '[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?';
const PORT = '[1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]';

export const HOST = '[a-z0-9_-]+(\\.[a-z0-9_-]+)*|[0-9a-fA-F]*:[0-9a-fA-F:.]+';
export const ORIGIN = `https://([A-Za-z0-9_.-]+|\\[[0-9a-fA-F:.]+\\])(:(${PORT}))?/?`;

export const name = { ...matching(NAME), maxLength: 253 };
export const optionalName = { ...emptyOr(NAME), maxLength: 253 };
export const port = integer(1, 65535);
export const size = matching('[1-9][0-9]{0,5}[MGT]i?');
export const annotations = { ...mapOf(text), propertyNames: matching(`(${NAME}/)?${LABEL_VALUE}`) };
export const labels = { ...annotations, additionalProperties: emptyOr(LABEL_VALUE) };

const quantities = {
  ...mapOf({ ...matching(QUANTITY), type: ['string', 'number', 'null'], minimum: 0 }),
  propertyNames: matching('cpu|memory|ephemeral-storage|hugepages-.+|.+/.+'),
};
export const resources = some({ requests: quantities, limits: quantities });

const CRON_FIELDS = [
  '[0-5]?[0-9]',
  '[01]?[0-9]|2[0-3]',
  '0?[1-9]|[12][0-9]|3[01]',
  '0?[1-9]|1[0-2]|[A-Za-z]{3}',
  '[0-6]|[A-Za-z]{3}',
].map((value) => {
  const range = `([*?]|(${value})(-(${value}))?)(/[1-9][0-9]*)?`;
  return `${range}(,${range})*`;
});
export const schedule = matching(
  `@(yearly|annually|monthly|weekly|daily|midnight|hourly|every ([0-9]+[hms])+)|${CRON_FIELDS.join(' +')}`,
);
