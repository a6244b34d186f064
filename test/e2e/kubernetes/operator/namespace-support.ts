import { AdminServiceService } from '@keybound/protocol';
import { cluster, issuer } from './shared-mesh.js';

/** By default it selects the namespaces whose label `mesh` is its name. */
export const clusterIdentity = (name, spec = {}) => ({
  apiVersion: 'keybound.dev/v1alpha1',
  kind: 'ClusterWorkloadIdentity',
  metadata: { name },
  spec: { namespaceSelector: { matchLabels: { mesh: name } }, ...spec },
});

export async function label(namespace, labels) {
  await cluster.createNamespaces(namespace);
  await cluster.request('PATCH', `/api/v1/namespaces/${namespace}`, { metadata: { labels } });
}

/** The identities that count at the issuer, by account. A cluster of the user's adds a `default` to each namespace. */
export async function identitiesIn(namespace) {
  const request = { kind: 'WorkloadIdentity', namespace, pageToken: '' };
  const { resourcesJson } = await issuer.admin.call(AdminServiceService.listResources, request);
  const identities = resourcesJson.map((json) => JSON.parse(json));
  return Object.fromEntries(
    identities
      .filter(({ spec }) => spec.serviceAccountName !== 'default')
      .map(({ metadata, spec }) => [spec.serviceAccountName, metadata.derivedFrom ?? metadata.name]),
  );
}

export const bundleIn = (namespace) =>
  cluster.request('GET', `/api/v1/namespaces/${namespace}/configmaps/keybound-trust-bundle`);
