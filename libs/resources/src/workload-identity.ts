import { z } from 'zod';
import { dnsName, NARROWS, objectName, ttl } from './fields.js';
import { secretOptions } from './secret-options.js';

const SECRET_OPTIONS = Object.keys(secretOptions);
const NEEDS_SECRET = 'has no use without secretName; set that, or remove this';

const fields = z.strictObject({
  serviceAccountName: objectName.describe(
    'The workload. Its SPIFFE ID is spiffe://<trust domain>/ns/<namespace>/sa/<serviceAccountName>.',
  ),
  ttl: ttl
    .optional()
    .meta(NARROWS)
    .describe("How long each certificate lasts, such as 90s or 1h30m: from 5s to the issuer's maximum."),
  dnsNames: z
    .array(dnsName)
    .max(100)
    .optional()
    .describe('DNS names for its certificates. They end in .<namespace>.svc, unless the issuer allows others.'),
  secretName: objectName
    .optional()
    .describe('A kubernetes.io/tls Secret to keep filled. Without it, no private key is stored in the cluster.'),
  restartDeployments: z
    .array(objectName)
    .max(20)
    .optional()
    .describe('Deployments to restart, pod by pod, when the Secret changes. For programs that cannot reload it.'),
  ...secretOptions,
});

export const workloadIdentitySpec = fields
  .superRefine((spec, context) => {
    if (spec.secretName !== undefined) return;
    for (const field of SECRET_OPTIONS.filter((option) => option in spec))
      context.addIssue({ code: 'custom', path: [field], message: NEEDS_SECRET });
  })
  .meta({
    'x-kubernetes-validations': SECRET_OPTIONS.map((field) => ({
      rule: `has(self.secretName) || !has(self.${field})`,
      message: `${field} ${NEEDS_SECRET}`,
    })),
  });

export type WorkloadIdentitySpec = z.infer<typeof workloadIdentitySpec>;

/** A resource without the fields that only the operator reads. An issuer of 0.1.0 refuses them, sent or stored. */
export function forIssuer<T extends { readonly kind: string; readonly spec: object }>(resource: T): T {
  if (resource.kind !== 'WorkloadIdentity') return resource;
  const kept = Object.entries(resource.spec).filter(([field]) => !SECRET_OPTIONS.includes(field));
  return { ...resource, spec: Object.fromEntries(kept) };
}
