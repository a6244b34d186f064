import { z } from 'zod';
import { namespaceName, objectName, ttl } from './fields.js';
import { API_VERSION } from './kinds.js';
import type { Resource, ResourceOf } from './resource.js';

// No name that a user can choose has a colon. An issuer of release 0.1.0 refuses one too, and so it cannot take a
// derived identity for an explicit one, which could be that of an administrator.
const PREFIX = 'derived:';

/** The WorkloadIdentity that the operator gives the issuer for one account under a ClusterWorkloadIdentity. */
export interface DerivedIdentity extends ResourceOf<'WorkloadIdentity'> {
  readonly metadata: { readonly name: string; readonly namespace: string; readonly derivedFrom: string };
}

const schema = z
  .strictObject({
    apiVersion: z.literal(API_VERSION),
    kind: z.literal('WorkloadIdentity'),
    metadata: z.strictObject({ name: z.string(), namespace: namespaceName, derivedFrom: objectName }),
    spec: z.strictObject({ serviceAccountName: objectName, ttl: ttl.optional() }),
  })
  .refine(({ metadata, spec }) => metadata.name === derivedNameOf(spec.serviceAccountName));

export function parseDerivedIdentity(input: unknown): DerivedIdentity | undefined {
  return schema.safeParse(input).data;
}

export function isDerived(resource: Resource): resource is DerivedIdentity {
  return resource.metadata.name.startsWith(PREFIX);
}

/** It depends on the account alone, so that a change of ClusterWorkloadIdentity is one edit and leaves no gap. */
export function derivedNameOf(serviceAccount: string): string {
  return PREFIX + serviceAccount;
}

/** The inverse of {@link derivedNameOf}; `undefined` for any other name. */
export function accountOfDerivedName(name: string): string | undefined {
  return name.startsWith(PREFIX) ? name.slice(PREFIX.length) : undefined;
}
