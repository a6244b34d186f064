import { z } from 'zod';
import type { ClusterKind } from './kinds.js';

/** The parts of an OpenAPI schema that say which fields there are. */
export interface CrdSchema {
  readonly properties?: Readonly<Record<string, CrdSchema>>;
  readonly required?: readonly string[];
  readonly additionalProperties?: CrdSchema;
  readonly items?: CrdSchema;
  readonly nullable?: boolean;
  readonly 'x-kubernetes-preserve-unknown-fields'?: boolean;
  'x-kubernetes-validations'?: readonly Validation[];
}

interface Validation {
  readonly rule: string;
  readonly message: string;
}

/** What the API server checks a resource of this kind against. */
export function schemaOf({ description, spec, status }: ClusterKind): CrdSchema {
  const fields = z
    .object({
      spec: spec.describe('What is wanted.'),
      // kstatus, and so Flux, takes a resource without any status for ready.
      status: status
        .optional()
        .meta({ default: { observedGeneration: -1 } })
        .describe('What the operator has observed.'),
    })
    .describe(description);
  const schema = z.toJSONSchema(fields, {
    target: 'openapi-3.0',
    override({ jsonSchema }) {
      // A structural schema may not say this. The API server refuses or prunes unknown fields by itself.
      if (jsonSchema.additionalProperties === false) delete jsonSchema.additionalProperties;
      if (jsonSchema.minimum === Number.MIN_SAFE_INTEGER) delete jsonSchema.minimum;
      if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum;
    },
  }) as CrdSchema;
  addRefusals(schema);
  return schema;
}

/** Whether leaving out one of this mapping's fields can widen access. */
export function restricts({ properties = {}, ...schema }: CrdSchema): boolean {
  return schema['x-kubernetes-preserve-unknown-fields'] ?? Object.values(properties).some(({ nullable }) => nullable);
}

// Whatever the API server is told to keep, an empty value or an unknown field, it must then refuse.
function addRefusals(schema: CrdSchema): void {
  const { properties = {}, additionalProperties: values, items } = schema;
  for (const child of [...Object.values(properties), items]) if (child) addRefusals(child);
  const refuse = (validation: Validation) =>
    (schema['x-kubernetes-validations'] = [...(schema['x-kubernetes-validations'] ?? []), validation]);
  if (values?.nullable) refuse({ rule: 'self.all(name, type(self[name]) == string)', message: 'has an empty value' });
  if (restricts(schema)) refuse(onlyKnownValues(schema));
}

// CEL cannot name an unknown field, and `has` is false of an empty one, but the size of the mapping counts both.
function onlyKnownValues({ properties = {}, required = [] }: CrdSchema): Validation {
  const names = Object.keys(properties);
  const given = names.filter((name) => !required.includes(name)).map((name) => `(has(self.${name}) ? 1 : 0)`);
  return {
    rule: `size(dyn(self)) == ${[required.length, ...given].join(' + ')}`,
    message: `has an empty or unknown field; its fields are ${names.join(', ')}`,
  };
}
