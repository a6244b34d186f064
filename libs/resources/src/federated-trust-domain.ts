import { parseBundleText, SpiffeId, TrustDomain } from '@keybound/spiffe';
import { z } from 'zod';
import { caCertificates, httpsUrl, MAX_KEY_TEXT_LENGTH } from './endpoint-fields.js';
import { KEEPS_UNKNOWN, NARROWS, parsesWith } from './fields.js';

// Whether a bundle can be read does not depend on whose it is.
const ANY_DOMAIN = TrustDomain.parse('example.org');

const fields = z.strictObject({
  trustDomain: z
    .string()
    .regex(/^[a-z0-9._-]{1,255}$/, 'must be a name in lower case, such as partner.example, without spiffe://')
    .describe('The other trust domain, such as partner.example.'),
  bundleEndpointUrl: httpsUrl.describe('Where it publishes its SPIFFE bundle.'),
  bundleEndpointProfile: z
    .enum(['https_web', 'https_spiffe'], 'must be https_web or https_spiffe')
    .describe('Whether the endpoint proves itself with a web certificate or with an SVID.'),
  endpointSpiffeId: z
    .string()
    .max(2048, { abort: true })
    .superRefine(parsesWith((text) => SpiffeId.parse(text)))
    .optional()
    .describe("For https_spiffe: the endpoint's ID. A Keybound issuer's is spiffe://<trust domain>/keybound/issuer."),
  bootstrapBundle: z
    .string()
    .max(MAX_KEY_TEXT_LENGTH, { abort: true })
    .superRefine(
      parsesWith((text) => {
        if (parseBundleText(ANY_DOMAIN, text).roots.length === 0) throw new Error('has no X.509 roots');
      }),
    )
    .optional()
    .describe("The domain's roots until the first fetch, in PEM or as a SPIFFE bundle. Changing it starts over."),
  caCertificates: caCertificates
    .optional()
    .meta(NARROWS)
    .describe('For https_web: CAs in PEM, in place of the public ones.'),
});

export const federatedTrustDomainSpec = fields
  .superRefine((spec, context) => {
    const refuse = (field: keyof typeof spec, message: string) =>
      context.addIssue({ code: 'custom', path: [field], message });
    if (spec.bundleEndpointProfile === 'https_web') {
      if (spec.endpointSpiffeId !== undefined) refuse('endpointSpiffeId', 'is only for https_spiffe');
      return;
    }
    if (spec.caCertificates !== undefined) refuse('caCertificates', 'is only for https_web; use bootstrapBundle');
    if (spec.endpointSpiffeId === undefined) refuse('endpointSpiffeId', 'is required for https_spiffe');
    // SPIFFE Federation, section 5.2.2.2.
    if (spec.endpointSpiffeId?.startsWith(`spiffe://${spec.trustDomain}/`) && spec.bootstrapBundle === undefined) {
      refuse('bootstrapBundle', "is required, since the endpoint's ID is in the domain whose bundle it serves");
    }
  })
  .meta(KEEPS_UNKNOWN);
