import assert from 'node:assert/strict';
import { AdminServiceService } from '@keybound/protocol';
import { eventually, workloadId } from '@keybound/testing';
import { TestMesh } from '@keybound/testing/cluster';
import { afterAll, beforeAll } from 'vitest';
import { secretPath } from '../mesh-support.js';

export let mesh, cluster, issuer, operator;

beforeAll(async () => {
  const limit = ['--max-message-bytes', '65536'];
  const admin = ['--admin-id', workloadId('ops/admin')];
  mesh = await TestMesh.start({}, ['--server-name', 'keybound-issuer.keybound-system.svc', ...limit, ...admin]);
  ({ cluster, issuer } = mesh);
  operator = await mesh.startOperator(['--resync-interval', '2s']);
});
afterAll(() => mesh?.stop());

export const change = (resource, spec) => cluster.request('PATCH', mesh.pathOf(resource), { spec });
export const secret = (path) => cluster.request('GET', secretPath(path));
export const held = async (namespace) =>
  (
    await issuer.admin.call(AdminServiceService.listResources, { kind: '', namespace, pageToken: '' })
  ).resourcesJson.map((json) => JSON.parse(json));
// Not the global `expect`, which would lay a failed attempt at the door of whichever concurrent test is ending.
export const notFound = (request) => assert.rejects(request, /404|not found/);

/** Applies a `Validating` or `Mutating` policy to the namespace's Secrets, and waits until a trial `isInForce`. */
export async function admissionPolicy(type, namespace, spec, isInForce) {
  const [apiVersion, kind, metadata] = [
    'admissionregistration.k8s.io/v1',
    `${type}AdmissionPolicy`,
    { name: namespace },
  ];
  const matchConstraints = {
    namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': namespace } },
    resourceRules: [{ apiGroups: [''], apiVersions: ['v1'], operations: ['CREATE', 'UPDATE'], resources: ['secrets'] }],
  };
  const binding = { policyName: namespace, validationActions: type === 'Validating' ? ['Deny'] : undefined };
  await cluster.createNamespaces(namespace);
  await cluster.apply(
    { apiVersion, kind, metadata, spec: { matchConstraints, ...spec } },
    { apiVersion, kind: `${kind}Binding`, metadata, spec: binding },
  );
  const path = `/api/v1/namespaces/${namespace}/secrets?dryRun=All`;
  const trial = () => cluster.request('POST', path, { metadata: { name: 'trial' }, stringData: { 'tls.key': 'k' } });
  await eventually(() => isInForce(trial()), 60_000);
}
