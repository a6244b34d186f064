import type { V1ConfigMap, V1Deployment, V1OwnerReference, V1Secret, V1TokenReview } from '@kubernetes/client-node';

/** `namespace` is absent for what is cluster-scoped. */
export interface ObjectName {
  readonly namespace?: string | undefined;
  readonly name: string;
}

/** As JSON has it: times are text. */
export interface ObjectMeta extends ObjectName {
  readonly uid?: string;
  readonly resourceVersion?: string;
  readonly generation?: number;
  readonly deletionTimestamp?: string;
  readonly labels?: Readonly<Partial<Record<string, string>>>;
  readonly annotations?: Readonly<Partial<Record<string, string>>>;
  readonly ownerReferences?: readonly V1OwnerReference[];
}

export interface KubernetesObject {
  readonly metadata: ObjectMeta;
}

/** A collection of the API, whose members have the type `T`. */
export interface ApiResource<T = KubernetesObject> {
  readonly apiVersion: string;
  readonly kind: string;
  readonly plural: string;
  /** Whether a late answer is of no use, so that a write does not wait for admission webhooks to time out. */
  readonly isUrgent?: boolean;
  /** Whether lists and watches ask for nothing but each object's metadata. */
  readonly isMetadataOnly?: boolean;
  /** Never set. It carries the type. */
  readonly member?: T;
}

type Json<Model> = Omit<Model, 'metadata'> & KubernetesObject;

export type Secret = Json<V1Secret>;
export type ConfigMap = Json<V1ConfigMap>;
export type Deployment = Json<V1Deployment>;

export const SECRETS: ApiResource<Secret> = { apiVersion: 'v1', kind: 'Secret', plural: 'secrets' };
export const CONFIG_MAPS: ApiResource<ConfigMap> = { apiVersion: 'v1', kind: 'ConfigMap', plural: 'configmaps' };
export const NAMESPACES: ApiResource = {
  apiVersion: 'v1',
  kind: 'Namespace',
  plural: 'namespaces',
  isMetadataOnly: true,
};
export const SERVICE_ACCOUNTS: ApiResource = {
  apiVersion: 'v1',
  kind: 'ServiceAccount',
  plural: 'serviceaccounts',
  isMetadataOnly: true,
};
export const DEPLOYMENTS: ApiResource<Deployment> = {
  apiVersion: 'apps/v1',
  kind: 'Deployment',
  plural: 'deployments',
};
export const TOKEN_REVIEWS: ApiResource<V1TokenReview> = {
  apiVersion: 'authentication.k8s.io/v1',
  kind: 'TokenReview',
  plural: 'tokenreviews',
  isUrgent: true,
};

/** `namespace/name`, or the name alone. */
export function keyOfObject({ namespace, name }: ObjectName): string {
  return namespace ? `${namespace}/${name}` : name;
}

export function nameOfKey(key: string): ObjectName {
  const [name = '', namespace] = key.split('/').reverse();
  return { namespace, name };
}
