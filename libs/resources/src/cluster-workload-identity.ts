import { z } from 'zod';
import { KEEPS_UNKNOWN, NARROWS, objectName, ttl } from './fields.js';

const MAX_TERMS = 64;
const LABEL_TEXT = '[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?';
const LABEL_NAME = new RegExp(`^${LABEL_TEXT}$`);

const NOT_A_KEY = 'must be the key of a label, such as team or example.org/team';
const VALUES_FIT = 'must have values with In and NotIn, and none with Exists and DoesNotExist';
const NOT_EMPTY =
  'must have matchLabels or matchExpressions; for every namespace, write matchExpressions: [{ key: kubernetes.io/metadata.name, operator: Exists }]';

const labelValue = z
  .string()
  .max(63, { abort: true })
  .regex(new RegExp(`^(${LABEL_TEXT})?$`), 'must be letters, digits, and inner dashes, dots and underscores');

const expression = z
  .strictObject({
    key: z.string().max(317, { abort: true }).refine(isLabelKey, NOT_A_KEY).describe("The label's key."),
    operator: z.enum(['In', 'NotIn', 'Exists', 'DoesNotExist']).describe('How the label is tested.'),
    values: z.array(labelValue).max(1000).optional().describe('For In and NotIn.'),
  })
  .refine(({ operator, values = [] }) => operator.endsWith('In') === values.length > 0, VALUES_FIT)
  .meta({
    ...KEEPS_UNKNOWN,
    'x-kubernetes-validations': [
      {
        rule: "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
        message: VALUES_FIT,
      },
    ],
  });

const namespaceSelector = z
  .strictObject({
    matchLabels: z
      .record(z.string().refine(isLabelKey), labelValue.meta(NARROWS), {
        error: ({ code }) => (code === 'invalid_key' ? NOT_A_KEY : undefined),
      })
      .refine((labels) => Object.keys(labels).length > 0, 'must have a label')
      .refine((labels) => Object.keys(labels).length <= MAX_TERMS, `must have at most ${MAX_TERMS} labels`)
      .meta({ minProperties: 1, maxProperties: MAX_TERMS })
      .optional()
      .meta(NARROWS)
      .describe('Labels that a namespace must have, with their exact values.'),
    matchExpressions: z
      .array(expression)
      .min(1)
      .max(MAX_TERMS)
      .optional()
      .meta(NARROWS)
      .describe("Tests that a namespace's labels must all pass."),
  })
  // Kubernetes takes an empty selector for everything, and a template with nothing to fill in leaves one.
  .refine(({ matchLabels, matchExpressions }) => (matchLabels ?? matchExpressions) !== undefined, NOT_EMPTY)
  .meta({
    ...KEEPS_UNKNOWN,
    'x-kubernetes-validations': [{ rule: 'has(self.matchLabels) || has(self.matchExpressions)', message: NOT_EMPTY }],
  });

export const clusterWorkloadIdentitySpec = z
  .strictObject({
    namespaceSelector: namespaceSelector.describe('The namespaces in which each service account has an identity.'),
    ttl: ttl
      .optional()
      .meta(NARROWS)
      .describe("How long each certificate lasts, such as 90s or 1h30m: from 5s to the issuer's maximum."),
  })
  .meta(KEEPS_UNKNOWN);

/** Only the operator reads it. The issuer is given the identities that follow from it. */
export interface ClusterWorkloadIdentity {
  readonly kind: 'ClusterWorkloadIdentity';
  readonly metadata: { readonly name: string };
  readonly spec: z.infer<typeof clusterWorkloadIdentitySpec>;
}

function isLabelKey(key: string): boolean {
  const slash = key.indexOf('/');
  return LABEL_NAME.test(key.slice(slash + 1)) && (slash < 0 || objectName.safeParse(key.slice(0, slash)).success);
}
