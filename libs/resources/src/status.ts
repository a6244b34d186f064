import { z } from 'zod';

const time = z.string().meta({ format: 'date-time' });

const condition = z.object({
  type: z.string().describe('Always Ready.'),
  status: z.enum(['True', 'False', 'Unknown']).describe('Whether the resource has its full effect.'),
  reason: z.string().describe('Why, in one word.'),
  message: z.string().describe('Why, and what to do about it.'),
  observedGeneration: z.int().describe('The metadata.generation that this is about.'),
  lastTransitionTime: time.describe('When the status last changed.'),
});

/** What the operator reports on every kind. */
export const resourceStatus = z.object({
  observedGeneration: z.int().optional().describe('The metadata.generation that this is about, or -1 before any.'),
  conditions: z
    .array(condition)
    .meta({ 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['type'] })
    .optional()
    .describe('The Ready condition.'),
});

export const workloadIdentityStatus = resourceStatus.extend({
  spiffeId: z.string().optional().describe("The workload's SPIFFE ID."),
  serial: z.string().optional().describe('The serial number of the certificate in the Secret.'),
  expiresAt: time.optional().describe('When the certificate in the Secret expires.'),
  renewAt: time.optional().describe('When it will be replaced.'),
  secretRevision: z
    .string()
    .optional()
    .describe('Changes with the Secret, once restartDeployments have been restarted.'),
});

export const clusterWorkloadIdentityStatus = resourceStatus.extend({
  namespaces: z.int().optional().describe('How many namespaces it selects.'),
  serviceAccounts: z.int().optional().describe('How many service accounts in them it covers.'),
});

export type ClusterWorkloadIdentityStatus = z.infer<typeof clusterWorkloadIdentityStatus>;
export type ResourceStatus = z.infer<typeof resourceStatus>;
export type WorkloadIdentityStatus = z.infer<typeof workloadIdentityStatus>;
