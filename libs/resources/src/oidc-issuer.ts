import { z } from 'zod';
import { caCertificates, httpsUrl, MAX_KEY_TEXT_LENGTH } from './endpoint-fields.js';
import { KEEPS_UNKNOWN, namespaceName, NARROWS, objectName, parsesWith } from './fields.js';
import { parseKeySet } from './key-sets.js';

const MAX_CLAIMS = 16;
// Every token that reaches the rules has these, and at a shared provider anyone can obtain one.
const TRUE_OF_ALL = ['iss', 'aud', '/iss', '/aud'];

const rule = z
  .strictObject({
    claims: z
      .record(z.string().min(1).max(256), z.string().min(1).max(1024).meta(NARROWS))
      .refine((claims) => Object.keys(claims).length <= MAX_CLAIMS, `must have at most ${MAX_CLAIMS} claims`)
      .refine(
        (claims) => Object.keys(claims).some((name) => !TRUE_OF_ALL.includes(name)),
        'must name a claim other than iss and aud, or it would match every token of the provider',
      )
      .meta({ minProperties: 1, maxProperties: MAX_CLAIMS })
      .describe('The exact value of each claim. A name that starts with / is a JSON Pointer to a nested claim.'),
    namespace: namespaceName.describe("The namespace of the token's WorkloadIdentity."),
    serviceAccountName: objectName.describe('Its service account.'),
  })
  .meta(KEEPS_UNKNOWN);

export const oidcIssuerSpec = z
  .strictObject({
    issuerUrl: httpsUrl
      .refine((text) => !/[?#]/.test(text), 'must have no query or fragment')
      .describe('Exactly the "iss" of its tokens.'),
    audience: z.string().min(1).max(256).describe('What a token must have in "aud". Use it for nothing else.'),
    caCertificates: caCertificates
      .optional()
      .meta(NARROWS)
      .describe("CAs in PEM for the provider's HTTPS, in place of the public ones."),
    jwks: z
      .string()
      .max(MAX_KEY_TEXT_LENGTH, { abort: true })
      .superRefine(parsesWith(parseKeySet))
      .optional()
      .meta(NARROWS)
      .describe("The provider's public keys, as the text of a JWK Set. With it, the provider is never contacted."),
    rules: z.array(rule).max(1000).optional().describe('Which tokens stand for which workload. Any other is refused.'),
    allowExchange: z
      .boolean('must be true or false')
      .optional()
      .describe('In place of rules: the service that the audience names may exchange these tokens.'),
  })
  .superRefine(({ rules, allowExchange, audience }, context) => {
    const refuse = (field: string, message: string) => context.addIssue({ code: 'custom', path: [field], message });
    if (!allowExchange) {
      if (!rules) refuse('rules', 'is required, unless allowExchange is true');
      return;
    }
    // A service sees its callers' tokens, and could use them to become those callers.
    if (rules) refuse('allowExchange', 'cannot stand beside rules; use another OidcIssuer, with another audience');
    if (!/^(https|spiffe):\/\//.test(audience)) {
      refuse('audience', "with allowExchange, must be a service's SPIFFE ID or its AudienceAlias");
    }
  })
  .refine(({ jwks, caCertificates }) => jwks === undefined || caCertificates === undefined, {
    path: ['caCertificates'],
    error: 'has no use beside jwks; remove one of them',
  })
  .meta(KEEPS_UNKNOWN);
