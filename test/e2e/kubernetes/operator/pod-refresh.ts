import { eventually, workloadIdentity } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { describe, test } from 'vitest';
import { revoke } from '../../../integration/revocation-scene.js';
import { base64, credentialIn, eventsAbout, secretPath } from '../mesh-support.js';
import { change, cluster, issuer, mesh, secret } from './shared-mesh.js';

const OPERATOR = 'keybound-system/keybound-operator';
const REFRESHED = 'keybound.dev/refreshed-at';
const VOLUMES = {
  plain: { secret: { secretName: 'tls' } },
  projected: { projected: { sources: [{ secret: { name: 'tls' } }] } },
  bundle: { projected: { sources: [{ configMap: { name: 'keybound-trust-bundle' } }] } },
  other: { secret: { secretName: 'else' } },
};

/** A namespace with the Secret `tls`, and a pod for each of the volumes above. */
async function withPods(namespace) {
  const identity = workloadIdentity(`${namespace}/app`, { secretName: 'tls' });
  const account = await cluster.node.account(`${namespace}/app`);
  for (const [name, volume] of Object.entries(VOLUMES)) await cluster.node.pod(account, name, [{ name, ...volume }]);
  await mesh.create(identity);
  await mesh.settled(identity);
  const marks = async () => {
    const { items } = await cluster.request('GET', `/api/v1/namespaces/${namespace}/pods`);
    const entries = items.map(({ metadata }) => [metadata.name, metadata.annotations?.[REFRESHED]]);
    return Object.fromEntries(entries.filter(([, mark]) => mark));
  };
  const serial = async () => credentialIn(await secret(`${namespace}/tls`)).svid.serial;
  return { identity, marks, serial, refreshed: async () => Object.keys(await marks()) };
}

// Their pods are on a node that does not exist, and a real cluster deletes such pods.
describe.concurrent.skipIf(TestCluster.external)('pods', () => {
  test('that mount a revoked Secret are annotated, and again for a kubelet that was behind', async ({ expect }) => {
    const { marks, serial, refreshed } = await withPods('refresh-revoked');
    await revoke(issuer, { serial: await serial() });
    const { plain } = await eventually(async () => {
      const found = await marks();
      expect(Object.keys(found)).toEqual(['plain', 'projected']);
      return found;
    });
    await eventually(async () => expect((await marks()).plain).not.toBe(plain), 30_000);
    expect(await refreshed()).toEqual(['plain', 'projected']);
  });

  test('are annotated when their Secret is made again, and when their roots are put right', async ({ expect }) => {
    const { refreshed } = await withPods('refresh-roots');
    const path = '/api/v1/namespaces/refresh-roots/configmaps/keybound-trust-bundle';
    await eventually(() => cluster.request('PATCH', path, { data: { 'ca.crt': 'other' } }));
    await eventually(async () => expect(await refreshed()).toEqual(['bundle']));
    await cluster.request('DELETE', secretPath('refresh-roots/tls'));
    await eventually(async () => expect(await refreshed()).toEqual(['bundle', 'plain', 'projected']));
  });

  test('are not written for a first certificate, or for one that replaces a good one', async ({ expect }) => {
    const { identity, serial, refreshed } = await withPods('refresh-never');
    const first = await serial();
    await change(identity, { ttl: '2h' });
    await mesh.settled(identity);
    expect(await serial()).not.toBe(first);
    expect((await secret('refresh-never/tls')).metadata.annotations).toEqual({ 'keybound.dev/ttl-seconds': '7200' });
    expect(await refreshed()).toEqual([]);
  });

  test('are annotated for a write that the operator only finds, as after a restart', async ({ expect }) => {
    const { refreshed } = await withPods('refresh-found');
    const annotations = { 'keybound.dev/urgent-change-at': new Date(Date.now() - 20_000).toISOString() };
    await cluster.request('PATCH', secretPath('refresh-found/tls'), { metadata: { annotations } });
    await eventually(async () => expect(await refreshed()).toEqual(['plain', 'projected']));
  });

  test('that the operator may not write cost an Event, and their Secret is still replaced', async ({ expect }) => {
    const namespace = 'refresh-denied';
    const { identity, serial } = await withPods(namespace);
    const [apiVersion, metadata] = ['admissionregistration.k8s.io/v1', { name: namespace }];
    const matchConstraints = {
      namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': namespace } },
      resourceRules: [{ apiGroups: [''], apiVersions: ['v1'], operations: ['UPDATE'], resources: ['pods'] }],
    };
    const spec = { matchConstraints, validations: [{ expression: 'false', reason: 'Forbidden' }] };
    const binding = { policyName: namespace, validationActions: ['Deny'] };
    await cluster.apply(
      { apiVersion, kind: 'ValidatingAdmissionPolicy', metadata, spec },
      { apiVersion, kind: 'ValidatingAdmissionPolicyBinding', metadata, spec: binding },
    );
    const trial = () => cluster.request('PATCH', `/api/v1/namespaces/${namespace}/pods/plain?dryRun=All`, {});
    await eventually(() => expect(trial()).rejects.toThrow('denied'), 60_000);
    const first = await serial();
    await cluster.request('PATCH', secretPath(`${namespace}/tls`), { data: { 'tls.key': base64('damaged') } });
    await eventually(async () =>
      expect(await eventsAbout(cluster, namespace, 'app')).toContainEqual({
        type: 'Warning',
        reason: 'PodsNotRefreshed',
        message: expect.stringContaining('Let it list and patch pods'),
      }),
    );
    expect(await serial()).not.toBe(first);
    await mesh.settled(identity);
  });

  test('and Deployments admit no change by the operator but that of its own annotation', async ({ expect }) => {
    const namespace = 'refresh-policy';
    const { spec } = await cluster.node.pod(await cluster.node.account(`${namespace}/app`), 'app');
    const metadata = { labels: { app: 'a' }, annotations: { theirs: 'a' } };
    await cluster.request('PATCH', `/api/v1/namespaces/${namespace}/pods/app`, { metadata });
    await cluster.request('POST', `/apis/apps/v1/namespaces/${namespace}/deployments`, {
      metadata: { name: 'app' },
      spec: { replicas: 0, selector: { matchLabels: metadata.labels }, template: { metadata, spec } },
    });
    const patch = (kind, changes) => {
      const args = ['patch', kind, 'app', `--namespace=${namespace}`, '--dry-run=server'];
      return cluster.kubectl([...args, `--patch=${JSON.stringify(changes)}`], { as: OPERATOR });
    };
    // kubectl reads before it patches, which the operator may not.
    const role = ['--namespace', namespace, 'reader'];
    await cluster.kubectl(['create', 'role', ...role, '--verb=get', '--resource=pods']);
    await cluster.kubectl([
      'create',
      'rolebinding',
      ...role,
      '--role=reader',
      `--serviceaccount=${OPERATOR.replace('/', ':')}`,
    ]);
    const ofPods = [
      { spec: { containers: [{ name: 'main', image: 'other' }] } },
      { metadata: { labels: { app: 'a', more: 'b' } } },
      { metadata: { annotations: { theirs: null } } },
      { metadata: { annotations: { more: 'b' } } },
      { metadata: { finalizers: ['example.com/a'] } },
    ];
    const refused = [
      ...ofPods.map((changes) => ['pod', changes]),
      ...ofPods.map((template) => ['deployment', { spec: { template } }]),
      ['pod', { spec: { activeDeadlineSeconds: 1 } }],
      ['pod', { metadata: { ownerReferences: [{ apiVersion: 'v1', kind: 'Pod', name: 'gone', uid: 'gone' }] } }],
      ['deployment', { spec: { replicas: 1 } }],
      ['deployment', { metadata: { labels: { more: 'b' } } }],
    ];
    for (const [kind, changes] of refused)
      await eventually(() => expect(patch(kind, changes)).rejects.toThrow('may change only its own annotation'));
    await patch('pod', { metadata: { annotations: { [REFRESHED]: 'now' } } });
    await patch('deployment', { spec: { template: { metadata: { annotations: { 'keybound.dev/secret-1': 'a' } } } } });
  });
});
