import type { ApiResource, KubernetesObject } from '@keybound/kubernetes';
import {
  API_VERSION,
  droppedFields,
  CLUSTER_KINDS,
  parseClusterIdentity,
  parseResource,
  type ClusterKindName,
  type ClusterWorkloadIdentity,
  type ClusterWorkloadIdentityStatus,
  type Problem,
  type Resource,
  type WorkloadIdentityStatus,
} from '@keybound/resources';
import { Injectable } from '@nestjs/common';
import { Controllers } from '../runtime/controllers.js';
import type { Informer } from '../runtime/informer.js';

/** The fields of every kind. */
export type Status = WorkloadIdentityStatus & ClusterWorkloadIdentityStatus;

interface WireResource extends KubernetesObject {
  readonly spec?: { readonly serviceAccountName?: string };
  readonly status?: Status;
}

/** One of our resources as the cluster has it. */
export interface Observed extends KubernetesObject {
  readonly kind: ClusterKindName;
  /** Absent if it is not valid, which the CRD's own checks cannot always tell. */
  readonly resource: Resource | ClusterWorkloadIdentity | undefined;
  /** The account that a WorkloadIdentity names, valid or not. */
  readonly serviceAccount: string | undefined;
  readonly problems: readonly Problem[];
  /** A field of the applied file that has no effect, and does not keep the resource out of force. */
  readonly ignored: Problem | undefined;
  readonly status: Status;
}

export function apiResourceOf(kind: ClusterKindName): ApiResource<WireResource> {
  return { apiVersion: API_VERSION, kind, plural: CLUSTER_KINDS[kind].plural };
}

/** The live copy of every kind of Keybound resource. */
@Injectable()
export class ClusterResources {
  readonly informers: Readonly<Record<ClusterKindName, Informer<WireResource, Observed>>>;

  constructor(controllers: Controllers) {
    const informers = Object.values(CLUSTER_KINDS).map(({ name: kind }) => [
      kind,
      controllers.informer({
        resources: [apiResourceOf(kind)],
        isDispensable: kind === 'ClusterWorkloadIdentity',
        keep: (object) => observe(kind, object),
      }),
    ]);
    this.informers = Object.fromEntries(informers) as ClusterResources['informers'];
  }

  /** One that is being deleted grants nothing, however long another's finalizer keeps it. */
  get(kind: ClusterKindName, key: string): Observed | undefined {
    const observed = this.informers[kind].get(key);
    return observed?.metadata.deletionTimestamp === undefined ? observed : undefined;
  }
}

function observe(kind: ClusterKindName, { metadata, spec, status = {} }: WireResource): Observed {
  const { name, namespace, uid, resourceVersion, generation, deletionTimestamp } = metadata;
  const parsed =
    kind === 'ClusterWorkloadIdentity'
      ? parseClusterIdentity(name, spec)
      : parseResource({ apiVersion: API_VERSION, kind, metadata: { name, namespace }, spec });
  const dropped = droppedFields(kind, { metadata, spec });
  const problems = 'problems' in parsed ? parsed.problems : dropped.filter(({ widens }) => widens);
  const resource = 'resource' in parsed && problems.length === 0 ? parsed.resource : undefined;
  return {
    kind,
    metadata: { name, namespace, uid, resourceVersion, generation, deletionTimestamp },
    status,
    resource,
    serviceAccount: kind === 'WorkloadIdentity' ? spec?.serviceAccountName : undefined,
    problems,
    ignored: dropped.find(({ widens }) => !widens),
  };
}
