import { IdPattern, SCOPE_CHARACTER } from '@keybound/spiffe';
import { z } from 'zod';
import { KEEPS_UNKNOWN, NARROWS, objectName, parsesWith, ttl } from './fields.js';

const SCOPE = new RegExp(`^${SCOPE_CHARACTER}{1,128}$`);

// The patterns also go into the CRD.
const ID_PATTERN = 'spiffe://[a-z0-9._-]{1,255}(/[A-Za-z0-9._-]+)*(/[*])?';
const OUTSIDE_SUBJECT = 'https://[^ #?]+#[ -~]{1,255}';

const ONE_CALLER = 'must have exactly one of from and client';

const subjectPattern = z
  .string()
  .max(2304, { abort: true })
  .regex(new RegExp(`^(${ID_PATTERN}|${OUTSIDE_SUBJECT})$`), {
    error: 'must be a SPIFFE ID, a prefix ending in /*, <issuer URL>#<subject>, or <issuer URL>#*',
    abort: true,
  })
  .superRefine(parsesWith((text) => text.startsWith('spiffe:') && IdPattern.parse(text)));

const rule = z
  .strictObject({
    from: z
      .string()
      .max(2048, { abort: true })
      .superRefine(parsesWith((text) => IdPattern.parse(text)))
      .meta({ pattern: `^${ID_PATTERN}$` })
      .optional()
      .describe("The caller's SPIFFE ID, or a prefix ending in /*, which is matched on whole segments."),
    client: objectName.optional().describe('In place of from: the name of an OAuthClient, which calls for its users.'),
    scopes: z
      .array(z.string().regex(SCOPE, 'must be 1 to 128 printable ASCII characters without space, quote or backslash'))
      .max(64)
      .optional()
      .describe('The scopes that the caller may have. Without any, it gets a token that has no scope.'),
    onBehalfOf: z
      .array(subjectPattern)
      .min(1, 'must name a subject; leave it out for a caller that acts for itself')
      .max(64)
      .optional()
      .meta(NARROWS)
      .describe(
        'For whom the caller may act: SPIFFE IDs, prefixes ending in /*, <issuer URL>#<subject> or <issuer URL>#*. With from, it makes this a rule for token exchange only. With client, it narrows the rule to those users.',
      ),
  })
  .refine(({ from, client }) => (from === undefined) !== (client === undefined), ONE_CALLER)
  .refine(
    ({ client, onBehalfOf = [] }) => client === undefined || !onBehalfOf.some((name) => name.startsWith('spiffe:')),
    {
      path: ['onBehalfOf'],
      error: 'with client, must name users, as <issuer URL>#<subject> or <issuer URL>#*',
    },
  )
  .meta({
    ...KEEPS_UNKNOWN,
    'x-kubernetes-validations': [{ rule: 'has(self.from) != has(self.client)', message: ONE_CALLER }],
  });

export const accessPolicySpec = z
  .strictObject({
    serviceAccountName: objectName.describe("The service being called. Its SPIFFE ID is the token's audience."),
    tokenTtl: ttl
      .optional()
      .meta(NARROWS)
      .describe("How long each token lasts, such as 5m: from 5s to the issuer's maximum."),
    allow: z.array(rule).max(1000).describe('Who may call the service. Everyone else is denied.'),
  })
  .meta(KEEPS_UNKNOWN);

export type AccessPolicySpec = z.infer<typeof accessPolicySpec>;
