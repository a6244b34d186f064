import { z } from 'zod';
import { dnsName, NARROWS, objectName, ttl } from './fields.js';

export const workloadIdentitySpec = z.strictObject({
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
});

export type WorkloadIdentitySpec = z.infer<typeof workloadIdentitySpec>;
