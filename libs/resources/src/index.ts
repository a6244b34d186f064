export { accessPolicySpec, type AccessPolicySpec } from './access-policy.js';
export { droppedFields } from './dropped-fields.js';
export { MIN_TTL_MS } from './fields.js';
export { API_VERSION, findKind, KINDS, type Kind, type KindName } from './kinds.js';
export {
  isWorkloadResource,
  keyOf,
  parseResource,
  type Problem,
  type Resource,
  type ResourceName,
  type ResourceOf,
  type WorkloadResource,
} from './resource.js';
export type { ResourceStatus, WorkloadIdentityStatus } from './status.js';
export { workloadIdentitySpec, type WorkloadIdentitySpec } from './workload-identity.js';
