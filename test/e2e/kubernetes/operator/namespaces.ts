import assert from 'node:assert/strict';
import { setTimeout } from 'node:timers/promises';
import { AdminServiceService as Admin } from '@keybound/protocol';
import { parseCertificates, X509Svid } from '@keybound/spiffe';
import { accessPolicy, eventually, KEYBOUND_BIN, run, workloadId, workloadIdentity } from '@keybound/testing';
import { MINUTE } from '@keybound/timing';
import { describe, test } from 'vitest';
import { attest, eventsAbout, named } from '../mesh-support.js';
import { bundleIn, clusterIdentity, identitiesIn, label } from './namespace-support.js';
import { change, cluster, held, issuer, mesh, notFound } from './shared-mesh.js';

const has = (namespace, expected) => eventually(async () => assert.deepEqual(await identitiesIn(namespace), expected));
const keybound = (...args) => run(process.execPath, [KEYBOUND_BIN, ...args, '--data-dir', issuer.dataDir]);
const remove = (resource) => cluster.request('DELETE', mesh.pathOf(resource));
// Without the minute of backdating.
const minutesOf = ({ notBefore, notAfter }) => Math.round((notAfter - notBefore) / MINUTE) - 1;
const minutesFor = async (token) => minutesOf((await attest(issuer, token)).svid);
const issued = ({ path }) =>
  eventually(async () => {
    const { status } = await cluster.request('GET', path);
    return X509Svid.parse(parseCertificates(status.certificateChain, 'chain'));
  });
const deletions = (namespace) =>
  issuer.process.logs
    .filter(({ msg, resource }) => msg === 'resource deleted' && resource.includes(`/${namespace}/`))
    .map(({ resource }) => resource.split('/').at(-1));

/** A namespace with the account `app`, selected by a resource of the same name. */
async function selected(name, spec) {
  const resource = clusterIdentity(name, spec);
  await label(name, { mesh: name });
  const token = await cluster.podToken(`${name}/app`);
  await mesh.create(resource);
  await has(name, { app: name });
  return { resource, token };
}

async function counts(resource, namespace) {
  const { items } = await cluster.request('GET', `/api/v1/namespaces/${namespace}/serviceaccounts`);
  return { status: (await mesh.settled(resource)).status, accounts: items.length };
}

describe.concurrent('a ClusterWorkloadIdentity', () => {
  test('follows labels and accounts, for tokens and pod certificates alike', async ({ expect }) => {
    const resource = clusterIdentity('teams', { ttl: '2h' });
    const [token, request] = [await cluster.podToken('team/app'), await cluster.podCertificateRequest('team/app')];
    await mesh.create(resource);
    expect((await mesh.settled(resource, 'NoNamespaces')).status).toMatchObject({ namespaces: 0, serviceAccounts: 0 });
    await expect(attest(issuer, token)).rejects.toThrow('or have a ClusterWorkloadIdentity select that namespace');

    await label('team', { mesh: 'teams' });
    expect((await issued(request)).id.toString()).toBe(workloadId('team/app'));
    expect(await minutesFor(token)).toBe(120);
    expect((await eventually(() => bundleIn('team'))).data['ca.crt']).toContain('BEGIN CERTIFICATE');

    const long = `build.${'a'.repeat(247)}`;
    const longToken = await cluster.podToken(`team/${long}`, { pod: 'long' });
    expect((await eventually(() => attest(issuer, longToken))).svid.id.toString()).toBe(workloadId(`team/${long}`));
    await eventually(async () => {
      const { status, accounts } = await counts(resource, 'team');
      assert.deepEqual([status.namespaces, status.serviceAccounts], [1, accounts]);
    });
    await cluster.request('DELETE', `/api/v1/namespaces/team/serviceaccounts/${long}`);
    await has('team', { app: 'teams' });

    await label('team', { mesh: null });
    await has('team', {});
    await expect(attest(issuer, token)).rejects.toMatchObject({ code: 'unknown_identity' });
    await eventually(() => notFound(bundleIn('team')));
    await label('team', { mesh: 'teams' });
    await has('team', { app: 'teams' });
    await remove(resource);
    await has('team', {});
  });

  test('allows no call, and the commands tell of its identities', async ({ expect }) => {
    await selected('told');
    const id = workloadId('told/app');
    const explain = () => issuer.admin.call(Admin.explainAccess, { from: id, audience: id, scopes: [] });
    expect(await explain()).toMatchObject({ allowed: false, missing: [expect.stringContaining('no AccessPolicy')] });
    const policy = accessPolicy('told/app', {}, { allow: [{ from: id }] });
    await mesh.create(policy);
    await mesh.settled(policy);
    expect(await explain()).toMatchObject({ allowed: true, warnings: [] });

    expect((await keybound('get', 'wid', '-n', 'told')).stdout).toMatch(/FROM\n[^]*derived:app .* cwid\/told\n/);
    expect((await keybound('get', 'cwid')).stderr).toContain('use kubectl');
    expect(await held('told')).toEqual([policy]);
    await expect(issuer.admin.call(Admin.createJoinToken, { spiffeId: id, ttlSeconds: 0 })).rejects.toThrow(
      'a join token needs a WorkloadIdentity',
    );
    await keybound('delete', 'wid', 'told/derived:app');
    await eventually(() => assert.deepEqual(deletions('told'), ['derived:app']));
    await has('told', { app: 'told' });
  });

  test.for(['kubectl', 'keybound'])(
    'gives way to an identity from %s, and back, with no gap',
    async (way, { expect }) => {
      const namespace = `by-${way}`;
      const { token } = await selected(namespace, { ttl: '2h' });
      const explicit = named(workloadIdentity(`${namespace}/app`, { ttl: '3h' }), 'own');
      // Unlike `eventually`, it fails at the first refusal.
      const renewUntil = async (minutes) => {
        for (let tries = 0; (await minutesFor(token)) !== minutes; tries++) {
          assert.ok(tries < 3000, `no certificate of ${minutes} minutes`);
          await setTimeout(10);
        }
        expect(minutesOf(await issued(await cluster.podCertificateRequest(`${namespace}/app`)))).toBe(minutes);
      };
      const isCluster = way === 'kubectl';
      await Promise.all([renewUntil(180), isCluster ? mesh.create(explicit) : issuer.apply(explicit)]);
      if (isCluster) await mesh.settled(explicit, 'InForce');
      expect(await identitiesIn(namespace)).toEqual({ app: 'own' });
      await Promise.all([
        renewUntil(120),
        isCluster ? remove(explicit) : issuer.delete(explicit.kind, `${namespace}/own`),
      ]);
      await eventually(() => assert.deepEqual(deletions(namespace), ['own']));
    },
  );

  test('does not stand in for an identity that is not in force', async ({ expect }) => {
    const { token } = await selected('strict');
    const explicit = workloadIdentity('strict/app', { ttl: '10m' });
    await mesh.create(explicit);
    await mesh.settled(explicit);
    // The CRD takes this, and the schema does not.
    await change(explicit, { ttl: '99999d999999h' });
    await mesh.settled(explicit, 'Invalid');
    await expect(attest(issuer, token)).rejects.toMatchObject({ code: 'unknown_identity' });
    await eventually(() => assert.deepEqual(deletions('strict'), ['derived:app', 'app']));
    await remove(explicit);
    await has('strict', { app: 'strict' });

    await issuer.apply(named(workloadIdentity('strict/vm'), 'app'));
    await mesh.create(explicit);
    await mesh.settled(explicit, 'Conflict');
    await has('strict', { vm: 'app' });
  });

  test('yields to one with a shorter ttl, and reports a ttl over the limit', async ({ expect }) => {
    const { resource, token } = await selected('long', { ttl: '2d' });
    await mesh.settled(resource, 'OverLimit');
    expect(await minutesFor(token)).toBe(24 * 60);
    const matchExpressions = [{ key: 'mesh', operator: 'In', values: ['long', 'other'] }];
    const short = clusterIdentity('short', { ttl: '20m', namespaceSelector: { matchExpressions } });
    await mesh.create(short);
    await mesh.settled(short, 'InForce');
    expect(await minutesFor(token)).toBe(20);
    await remove(short);
    await has('long', { app: 'long' });
    expect(deletions('long')).toEqual([]);
  });

  test("covers neither Keybound's namespace nor an --admin-id", async ({ expect }) => {
    const values = ['keybound-system', 'ops'];
    const matchExpressions = [{ key: 'kubernetes.io/metadata.name', operator: 'In', values }];
    const resource = clusterIdentity('wide', { namespaceSelector: { matchExpressions } });
    const tokens = [await cluster.podToken('ops/admin'), await cluster.podToken('keybound-system/keybound-issuer')];
    await cluster.node.account('ops/other');
    await mesh.create(resource);
    const { status } = await mesh.settled(resource, 'AccountLeftOut');
    expect(status).toMatchObject({ namespaces: 1, conditions: [{ status: 'True' }] });
    expect(status.conditions[0].message).toContain(workloadId('ops/admin'));
    await has('ops', { other: 'wide' });
    for (const token of tokens) await expect(attest(issuer, token)).rejects.toMatchObject({ code: 'unknown_identity' });
    await eventually(async () =>
      assert.ok((await eventsAbout(cluster, 'default', 'wide')).some(({ type }) => type === 'Warning')),
    );
  });

  test.for([
    ['plain', 'apply'],
    ['warn', 'apply --validate=warn'],
    ['server', 'apply --server-side --validate=warn'],
    ['whole', 'create --validate=false'],
  ])('with an empty or misspelt selector is refused or not in force: %s', async ([way, command], { expect }) => {
    const namespace = `slip-${way}`;
    await label(namespace, { mesh: namespace });
    await cluster.node.account(`${namespace}/app`);
    const matchLabels = { mesh: namespace };
    const matchExpressions = [{ key: 'mesh', operator: 'In', values: [namespace] }];
    const selectors = [
      null,
      {},
      { matchLabels: {} },
      { matchLabels: { team: null } },
      { matchLabels: { ...matchLabels, team: null } },
      { matchLabels: null, matchExpressions },
      { matchLabels, matchExpressions: null },
      { matchLabels, matchExpressions: [] },
      { matchLabels, matchExpression: matchExpressions },
      { matchLabel: matchLabels },
      { matchLabels, team: 'a' },
      { matchLabels, matchExpressions: [{ key: 'team', operator: 'NotIn', values: null }] },
      { matchLabels, matchExpressions: [{ key: 'team', operator: 'NotIn', value: ['a'] }] },
      { matchLabels, matchExpressions: [{ key: 'mesh', operator: 'Exists', value: ['a'] }] },
      { matchLabels, matchExpressions: [{ key: '', operator: 'DoesNotExist' }] },
    ];
    const specs = [
      ...selectors.map((namespaceSelector) => ({ namespaceSelector })),
      { namespaceSelector: { matchLabels }, podSelector: { matchLabels } },
    ];
    const resources = specs.map((spec, n) => clusterIdentity(`${namespace}-${n}-x`, spec));
    const input = resources.map((resource) => JSON.stringify(resource)).join('\n');
    const { stdout, stderr } = await cluster.kubectl([...command.split(' '), '--filename=-'], { input, mayFail: true });
    for (const resource of resources) {
      if (stdout.includes(`/${resource.metadata.name} `)) await mesh.settled(resource, 'Invalid');
      else expect(stderr).toContain(`"${resource.metadata.name}" is invalid`);
    }
    expect(await identitiesIn(namespace)).toEqual({});
  });
});
