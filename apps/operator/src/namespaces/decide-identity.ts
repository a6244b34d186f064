import type { ObjectMeta } from '@keybound/kubernetes';
import { API_VERSION, derivedNameOf, type ClusterWorkloadIdentity, type DerivedIdentity } from '@keybound/resources';
import { parseDuration } from '@keybound/timing';
import type { Observed } from '../policy/cluster-resources.js';

export interface Namespace {
  readonly name: string;
  readonly labels: ObjectMeta['labels'];
}

export interface NamespaceSnapshot {
  /** Absent if it does not exist, or is being deleted. */
  readonly namespace: Namespace | undefined;
  /** Where Keybound runs. */
  readonly ownNamespace: string;
  /** Those that are valid. */
  readonly clusterIdentities: readonly ClusterWorkloadIdentity[];
}

export interface AccountSnapshot extends NamespaceSnapshot {
  /** Absent if it does not exist, or is being deleted. */
  readonly account: string | undefined;
  /** The cluster's WorkloadIdentities that name the account. */
  readonly explicit: readonly Pick<Observed, 'resource' | 'status'>[];
}

const NOT_IN_FORCE: readonly unknown[] = ['Invalid', 'Conflict', 'IssuerRefused'];

/**
 * Decides the identity that the issuer is to hold for an account. It holds one beside an explicit identity too, and
 * prefers the explicit one, so that neither its coming nor its going leaves a gap.
 */
export function decideIdentity(snapshot: AccountSnapshot): DerivedIdentity | undefined {
  const { namespace, account, explicit } = snapshot;
  const [source] = selecting(snapshot);
  if (!source || !namespace || account === undefined || explicit.some(isRefused)) return undefined;
  return {
    apiVersion: API_VERSION,
    kind: 'WorkloadIdentity',
    metadata: { name: derivedNameOf(account), namespace: namespace.name, derivedFrom: source.metadata.name },
    spec: { serviceAccountName: account, ttl: source.spec.ttl },
  };
}

/** The resources that select a namespace. The first is the one that counts: by the shortest `ttl`, and then by name. */
export function selecting(snapshot: NamespaceSnapshot): ClusterWorkloadIdentity[] {
  const { namespace, ownNamespace, clusterIdentities } = snapshot;
  if (!namespace || namespace.name === ownNamespace) return [];
  const ttlOf = ({ spec }: ClusterWorkloadIdentity) => (spec.ttl ? parseDuration(spec.ttl) : Number.MAX_SAFE_INTEGER);
  return clusterIdentities
    .filter((identity) => selects(identity, namespace))
    .sort((a, b) => ttlOf(a) - ttlOf(b) || (a.metadata.name < b.metadata.name ? -1 : 1));
}

function selects({ spec }: ClusterWorkloadIdentity, { labels = {} }: Namespace): boolean {
  const { matchLabels = {}, matchExpressions = [] } = spec.namespaceSelector;
  const valueOf = (key: string) => (Object.hasOwn(labels, key) ? labels[key] : undefined);
  const passes = ({ key, operator, values = [] }: (typeof matchExpressions)[number]) => {
    const value = valueOf(key);
    const isListed = value !== undefined && values.includes(value);
    return { In: isListed, NotIn: !isListed, Exists: value !== undefined, DoesNotExist: value === undefined }[operator];
  };
  return Object.entries(matchLabels).every(([key, value]) => valueOf(key) === value) && matchExpressions.every(passes);
}

// Its author may have wanted less than the namespace gives. One that the issuer has yet to see is not refused.
function isRefused({ resource, status }: AccountSnapshot['explicit'][number]): boolean {
  return !resource || (status.spiffeId === undefined && NOT_IN_FORCE.includes(status.conditions?.[0]?.reason));
}
