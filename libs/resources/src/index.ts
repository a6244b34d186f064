export { accessPolicySpec, type AccessPolicySpec } from './access-policy.js';
export type { ClusterWorkloadIdentity } from './cluster-workload-identity.js';
export {
  accountOfDerivedName,
  derivedNameOf,
  isDerived,
  parseDerivedIdentity,
  type DerivedIdentity,
} from './derived-identity.js';
export { droppedFields } from './dropped-fields.js';
export { MIN_TTL_MS } from './fields.js';
export {
  API_VERSION,
  CLUSTER_KINDS,
  findKind,
  KINDS,
  type ClusterKindName,
  type Kind,
  type KindName,
} from './kinds.js';
export {
  isWorkloadResource,
  keyOf,
  parseClusterIdentity,
  parseResource,
  type Problem,
  type Resource,
  type ResourceName,
  type ResourceOf,
  type WorkloadResource,
} from './resource.js';
export type { ClusterWorkloadIdentityStatus, ResourceStatus, WorkloadIdentityStatus } from './status.js';
export { forIssuer, workloadIdentitySpec, type WorkloadIdentitySpec } from './workload-identity.js';
