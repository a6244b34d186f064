import { z } from 'zod';
import { clusterWorkloadIdentitySpec, type ClusterWorkloadIdentity } from './cluster-workload-identity.js';
import { namespaceName, objectName } from './fields.js';
import { API_VERSION, KINDS, type KindName } from './kinds.js';
import { nearField } from './near-field.js';

export interface ResourceOf<Name extends KindName> {
  readonly apiVersion: typeof API_VERSION;
  readonly kind: Name;
  /** As in Kubernetes, the namespace of a cluster-scoped resource is empty. */
  readonly metadata: { readonly name: string; readonly namespace: string };
  readonly spec: z.infer<(typeof KINDS)[Name]['spec']>;
}

export type Resource = { [Name in KindName]: ResourceOf<Name> }[KindName];

/** A resource that is about one service account of its own namespace. */
export type WorkloadResource = ResourceOf<'WorkloadIdentity'> | ResourceOf<'AccessPolicy'>;

export interface ResourceName {
  readonly kind: string;
  readonly namespace: string;
  readonly name: string;
}

export interface Problem {
  /** Such as `spec.allow[0].from`; empty when the problem is the whole resource. */
  readonly field: string;
  readonly message: string;
}

// What `kubectl get -o yaml` adds. These are dropped, while any other unknown field is taken for a mistake.
const CLUSTER_METADATA = [
  'annotations',
  'creationTimestamp',
  'deletionGracePeriodSeconds',
  'deletionTimestamp',
  'finalizers',
  'generateName',
  'generation',
  'labels',
  'managedFields',
  'ownerReferences',
  'resourceVersion',
  'selfLink',
  'uid',
];

const kindNames = Object.keys(KINDS) as KindName[];

const typeFields = z.object(
  {
    apiVersion: z.literal(API_VERSION, `must be ${API_VERSION}`),
    kind: z.literal(kindNames, {
      error: ({ input }) =>
        input === 'ClusterWorkloadIdentity'
          ? 'a ClusterWorkloadIdentity selects the namespaces of a cluster; apply it with kubectl'
          : `must be one of ${kindNames.join(', ')}`,
    }),
  },
  'must be a mapping with apiVersion, kind, metadata and spec',
);

const NAMESPACE = {
  Namespaced: namespaceName.default('default'),
  Cluster: z.literal('', 'must be left out: this kind belongs to no namespace').default(''),
};

const metadataOf = (kind: KindName) =>
  z.strictObject({
    ...Object.fromEntries(CLUSTER_METADATA.map((field) => [field, z.unknown().optional()])),
    name: objectName,
    namespace: NAMESPACE[KINDS[kind].scope],
  });

const schemas = new Map(
  kindNames.map((kind) => [
    kind,
    z.strictObject({
      ...typeFields.shape,
      metadata: metadataOf(kind),
      spec: KINDS[kind].spec,
      status: z.unknown().optional(),
    }),
  ]),
);

/** Validates one resource, and returns it with only the fields that Keybound keeps. */
export function parseResource(input: unknown): { resource: Resource } | { problems: Problem[] } {
  const type = typeFields.safeParse(input);
  const schema = type.data && schemas.get(type.data.kind);
  if (!schema) return { problems: type.error?.issues.flatMap((issue) => toProblems(issue, typeFields)) ?? [] };
  const { data, error } = schema.safeParse(input, { error: plainWords });
  if (error) return { problems: error.issues.flatMap((issue) => toProblems(issue, schema)) };
  const { apiVersion, kind, spec } = data;
  return {
    resource: {
      apiVersion,
      kind,
      metadata: { name: data.metadata.name, namespace: data.metadata.namespace },
      spec,
    } as Resource,
  };
}

const clusterIdentitySchema = z.object({ spec: clusterWorkloadIdentitySpec });

/** As {@link parseResource}, for the kind that only a cluster has. */
export function parseClusterIdentity(
  name: string,
  spec: unknown,
): { resource: ClusterWorkloadIdentity } | { problems: Problem[] } {
  const { data, error } = clusterIdentitySchema.safeParse({ spec }, { error: plainWords });
  if (error) return { problems: error.issues.flatMap((issue) => toProblems(issue, clusterIdentitySchema)) };
  return { resource: { kind: 'ClusterWorkloadIdentity', metadata: { name }, spec: data.spec } };
}

/** Unique to a resource, such as `AccessPolicy/billing/payments` or `Revocation/leaked-key`. */
export function keyOf(resource: Resource | ResourceName): string {
  const { namespace, name } = 'metadata' in resource ? resource.metadata : resource;
  return namespace === '' ? `${resource.kind}/${name}` : `${resource.kind}/${namespace}/${name}`;
}

export function isWorkloadResource(resource: Resource): resource is WorkloadResource {
  return KINDS[resource.kind].scope === 'Namespaced';
}

function plainWords(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'is required';
  if (issue.input === null) return 'has no value';
  if (issue.code !== 'invalid_type') return undefined;
  if (issue.expected === 'string')
    return `must be text${typeof issue.input === 'object' ? '' : '; put quotes around it'}`;
  if (issue.expected === 'array') return 'must be a list';
  return issue.expected === 'object' ? 'must be a mapping' : undefined;
}

function toProblems(issue: z.core.$ZodIssue, schema: z.ZodType): Problem[] {
  if (issue.code !== 'unrecognized_keys') return [{ field: z.core.toDotPath(issue.path), message: issue.message }];
  return issue.keys.map((key) => {
    const near = nearField(schema, issue.path, key);
    return {
      field: z.core.toDotPath([...issue.path, key.slice(0, 64)]),
      message: near ? `is not a known field; did you mean "${near}"?` : 'is not a known field',
    };
  });
}
