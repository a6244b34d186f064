import { z } from 'zod';
import { objectName } from './fields.js';

const MAX_KEYS = 32;
const MAX_ANNOTATION_BYTES = 4096;
// Kubernetes' own rules, from apimachinery's IsQualifiedName and IsValidLabelValue.
const NAME = '[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?';
const keyPattern = (letters: string) => {
  const part = `[${letters}0-9]([-${letters}0-9]*[${letters}0-9])?`;
  return `^(${part}([.]${part})*/)?${NAME}$`;
};
const LONG_PREFIX = '^[^/]{254}';
const RESERVED = '^(keybound[.]dev/|app[.]kubernetes[.]io/managed-by$)';
const BAD_KEY =
  'a key must be at most 63 letters, digits and inner dashes, dots and underscores, after an optional DNS name and /';
const RESERVED_KEY = "keys under keybound.dev/ and app.kubernetes.io/managed-by are the operator's own";
const LONG_VALUE = `a value must be at most ${MAX_ANNOTATION_BYTES} bytes long`;

// The API server checks all that the operator does, since an identity that only the operator refuses is not in force.
function metadataMap(keys: string, value: z.ZodString, ...rules: { rule: string; message: string }[]) {
  return z
    .record(z.string(), value)
    .superRefine((map, context) => {
      const refuse = (message: string, ...path: string[]) => context.addIssue({ code: 'custom', path, message });
      const names = Object.keys(map);
      if (names.length > MAX_KEYS) refuse(`must have at most ${MAX_KEYS} keys`);
      for (const key of names.slice(0, MAX_KEYS)) {
        if (new RegExp(LONG_PREFIX).test(key) || !new RegExp(keys).test(key)) refuse(BAD_KEY, key.slice(0, 64));
        else if (new RegExp(RESERVED).test(key)) refuse(RESERVED_KEY, key);
      }
    })
    .meta({
      maxProperties: MAX_KEYS,
      'x-kubernetes-validations': [
        { rule: `self.all(key, !key.matches('${LONG_PREFIX}') && key.matches('${keys}'))`, message: BAD_KEY },
        { rule: `self.all(key, !key.matches('${RESERVED}'))`, message: RESERVED_KEY },
        ...rules,
      ],
    });
}

const labelValue = z
  .string()
  .regex(new RegExp(`^(${NAME})?$`), 'must be at most 63 letters, digits and inner dashes, dots and underscores');

const annotationValue = z
  .string()
  .refine((text) => Buffer.byteLength(text) <= MAX_ANNOTATION_BYTES, LONG_VALUE)
  .meta({ maxLength: MAX_ANNOTATION_BYTES });

const secretTemplate = z.strictObject({
  labels: metadataMap(keyPattern('a-z'), labelValue).optional().describe('Labels for the Secret.'),
  // Kubernetes ignores case when it checks an annotation's key.
  annotations: metadataMap(keyPattern('A-Za-z'), annotationValue, {
    rule: `self.all(key, size(bytes(self[key])) <= ${MAX_ANNOTATION_BYTES})`,
    message: LONG_VALUE,
  })
    .optional()
    .describe('Annotations for the Secret.'),
});

// An RSA key of 8192 bits can take a minute to make, and one is made at each renewal.
const KEY_SIZES = { ECDSA: [256, 384], RSA: [2048, 3072, 4096], Ed25519: [] as number[] };
const BAD_SIZE = 'must be 256 or 384 for ECDSA; 2048, 3072 or 4096 for RSA; and left out for Ed25519';

const privateKey = z
  .strictObject({
    algorithm: z.enum(['ECDSA', 'RSA', 'Ed25519'], 'must be ECDSA, RSA or Ed25519').describe('ECDSA, RSA or Ed25519.'),
    size: z
      .int(BAD_SIZE)
      .optional()
      .describe('In bits. For ECDSA, 256 (the default) or 384. For RSA, 2048 (the default), 3072 or 4096.'),
  })
  .refine(({ algorithm, size }) => size === undefined || KEY_SIZES[algorithm].includes(size), {
    path: ['size'],
    error: BAD_SIZE,
  })
  .meta({
    'x-kubernetes-validations': [
      {
        rule: `!has(self.size) || self.size in ${JSON.stringify(KEY_SIZES)}[self.algorithm]`,
        message: `size ${BAD_SIZE}`,
      },
    ],
  });

const keystores = z.strictObject({
  pkcs12: z
    .strictObject({
      create: z.boolean('must be true or false').describe('Whether to add keystore.p12 and truststore.p12.'),
      passwordSecretRef: z
        .strictObject({
          name: objectName.describe('A Secret of this namespace, labelled keybound.dev/keystore-password=true.'),
          key: z
            .string()
            .regex(/^[-._a-zA-Z0-9]{1,253}$/, 'must be at most 253 letters, digits, dashes, dots and underscores')
            .describe('The key in that Secret whose value is the password.'),
        })
        .describe('Where the password of both stores is.'),
    })
    .describe('PKCS#12 stores, as Java reads them.'),
});

/** The fields of a WorkloadIdentity that shape its Secret. They have the names that cert-manager gives them. */
export const secretOptions = {
  secretTemplate: secretTemplate.optional().describe("Labels and annotations to keep on the Secret, beside others'."),
  privateKey: privateKey.optional().describe("The kind of the Secret's key. The default is ECDSA P-256."),
  keystores: keystores.optional().describe('Key and trust stores to keep in the Secret, beside the PEM files.'),
};
