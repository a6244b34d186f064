import { generateKeyPair } from '@keybound/pki';
import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { eventually, TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { MINUTE } from '@keybound/timing';
import { TestCluster } from '@keybound/testing/cluster';
import { describe, expect, test } from 'vitest';
import { base64, credentialIn, eventsAbout, secretPath } from '../mesh-support.js';
import { secretWebhook } from '../secret-webhook.js';
import { admissionPolicy, change, cluster, held, issuer, mesh, notFound, operator, secret } from './shared-mesh.js';

/** Creates an identity whose Secret has the name `tls`, in a namespace of its own. */
async function withSecret(namespace, spec = {}) {
  const identity = workloadIdentity(`${namespace}/app`, { secretName: 'tls', ...spec });
  await mesh.create(identity);
  await mesh.settled(identity);
  return { identity, path: `${namespace}/tls`, first: credentialIn(await secret(`${namespace}/tls`)) };
}

const replaced = (path, { svid }) =>
  eventually(async () => {
    const credential = credentialIn(await secret(path));
    expect(credential.svid.serial).not.toBe(svid.serial);
    return credential;
  });

describe.concurrent('a Secret', () => {
  test.skipIf(TestCluster.external)(
    'is written though a webhook hangs for 30 s, and one that expires meanwhile is not Ready',
    async ({ expect, onTestFinished }) => {
      const hangs = ({ name, operation }) => name === 'patient' || operation === 'UPDATE';
      await secretWebhook(cluster, 'hang', (write) => (hangs(write) ? undefined : { allowed: true }), onTestFinished);
      const [brief, patient] = [
        workloadIdentity('hang/brief', { secretName: 'brief', ttl: '15s' }),
        workloadIdentity('hang/patient', { secretName: 'patient' }),
      ];
      await mesh.create(brief, patient);
      expect((await mesh.settled(brief, 'SecretExpired', 60_000)).status.conditions[0].status).toBe('False');
      await cluster.request('DELETE', mesh.pathOf(brief));
      await mesh.settled(patient, 'SecretReady', 90_000);
      expect(
        issuer.process.logs.filter(
          ({ msg, spiffeId }) => msg === 'svid issued' && spiffeId === workloadId('hang/patient'),
        ),
      ).toHaveLength(1);
    },
  );

  test('that cannot be renewed turns its identity not Ready, at the cost of one certificate', async ({ expect }) => {
    const { identity, path, first } = await withSecret('unwritable');
    await cluster.request('PATCH', secretPath(path), { immutable: true });
    await change(identity, { ttl: '2h' });
    expect((await mesh.settled(identity, 'Failed')).status.conditions[0]).toMatchObject({
      status: 'False',
      message: expect.stringMatching(/Cannot write the Secret tls.*immutable/),
    });
    await eventually(() =>
      expect(operator.logs.filter(({ key }) => key === 'unwritable/app').length).toBeGreaterThan(2),
    );
    await cluster.request('DELETE', secretPath(path));
    await replaced(path, first);
    expect(
      issuer.process.logs.filter(
        ({ msg, spiffeId }) => msg === 'svid issued' && spiffeId === workloadId('unwritable/app'),
      ),
    ).toHaveLength(2);
  });

  test('that was restored without its owner is adopted, and only by its own identity', async ({ expect }) => {
    const { identity, path } = await withSecret('restored');
    const {
      metadata: { name, labels, annotations },
      type,
      data,
    } = await secret(path);
    await cluster.request('DELETE', mesh.pathOf(identity));
    await eventually(async () => expect(await held('restored')).toEqual([]));
    await cluster.request('DELETE', secretPath(path));
    await cluster.request('POST', secretPath('restored/'), { metadata: { name, labels, annotations }, type, data });
    const other = workloadIdentity('restored/other', { secretName: name });
    await mesh.create(other);
    await mesh.settled(other, 'SecretConflict');
    await mesh.create(identity);
    const { uid } = (await mesh.settled(identity)).metadata;
    expect(await secret(path)).toMatchObject({ metadata: { ownerReferences: [{ uid, controller: true }] }, data });
    await cluster.request('DELETE', mesh.pathOf(other));
  });

  test('whose lifetime is too short for the kubelet is Ready with a warning', async ({ expect }) => {
    const { identity } = await withSecret('short', { ttl: '1m' });
    await mesh.settled(identity, 'ShortLifetime');
    await eventually(async () =>
      expect(await eventsAbout(cluster, 'short', 'app')).toMatchObject([{ type: 'Warning', reason: 'ShortLifetime' }]),
    );
    await change(identity, { ttl: '10m' });
    await mesh.settled(identity, 'SecretReady');
  });

  test('is a TLS Secret that its identity owns, and is renewed near half life with a new key', async ({ expect }) => {
    const { identity, path, first } = await withSecret('g', { ttl: '20s' });
    const { metadata } = await mesh.settled(identity);
    expect(await secret(path)).toMatchObject({
      type: 'kubernetes.io/tls',
      metadata: { ownerReferences: [{ kind: 'WorkloadIdentity', uid: metadata.uid, controller: true }] },
    });
    const second = await replaced(path, first);
    expect(second.privateKey.equals(first.privateKey)).toBe(false);
    expect(second.svid.notAfter - first.svid.notAfter).toBeGreaterThanOrEqual(9000);
    await eventually(async () =>
      expect(await eventsAbout(cluster, 'g', 'app')).toContainEqual({
        type: 'Normal',
        reason: 'Issued',
        message: expect.stringContaining('due for renewal'),
      }),
    );
    await cluster.request('DELETE', mesh.pathOf(identity));
  });

  test.for([
    ['deleted', () => ['DELETE']],
    ['garbled', () => ['PATCH', { data: { 'tls.crt': base64('nonsense') } }]],
    [
      'mismatched',
      async () => ['PATCH', { data: { 'tls.key': base64(privateKeyToPem((await generateKeyPair()).privateKey)) } }],
    ],
    [
      'forged',
      async () => {
        const { svid, privateKey } = await (await TestCa.create()).issue(workloadId('forged/app'));
        return [
          'PATCH',
          {
            data: { 'tls.crt': base64(certificatesToPem(svid.chain)), 'tls.key': base64(privateKeyToPem(privateKey)) },
          },
        ];
      },
    ],
  ])('is reissued when %s', async ([namespace, damage], { expect }) => {
    const { path, first } = await withSecret(namespace);
    const [method, body] = await damage();
    await cluster.request(method, secretPath(path), body);
    expect((await replaced(path, first)).svid.id).toEqual(first.svid.id);
  });

  test('gets its ca.crt and its label back without a new key', async ({ expect }) => {
    const { path, first } = await withSecret('h');
    const before = await secret(path);
    await cluster.request('PATCH', secretPath(path), {
      metadata: { labels: null },
      data: { 'ca.crt': null, extra: base64('kept') },
    });
    await eventually(async () =>
      expect(await secret(path)).toMatchObject({
        metadata: { labels: before.metadata.labels },
        data: { ...before.data, extra: base64('kept') },
      }),
    );
    expect(credentialIn(await secret(path)).svid.serial).toBe(first.svid.serial);
  });

  test('follows the spec, and goes when the spec no longer names it', async ({ expect }) => {
    const { identity, path, first } = await withSecret('i');
    await change(identity, { dnsNames: ['app.i.svc'] });
    const second = await replaced(path, first);
    expect(second.svid.dnsNames).toEqual(['app.i.svc']);
    await change(identity, { ttl: '10m' });
    expect((await replaced(path, second)).svid.notAfter).toBeLessThanOrEqual(Date.now() + 10 * MINUTE);
    await change(identity, { secretName: null });
    expect((await mesh.settled(identity)).status).not.toHaveProperty('serial');
    await notFound(secret(path));
  });

  test("that is not the identity's own is never overwritten", async ({ expect }) => {
    const { path, first } = await withSecret('j');
    const foreign = await cluster.request('POST', '/api/v1/namespaces/j/secrets', {
      metadata: { name: 'database', labels: { 'app.kubernetes.io/managed-by': 'keybound' } },
      data: { password: base64('x') },
    });
    const [thief, rival] = [
      workloadIdentity('j/thief', { secretName: 'database' }),
      workloadIdentity('j/rival', { secretName: 'tls' }),
    ];
    await mesh.create(thief, rival);
    await mesh.settled(thief, 'SecretConflict');
    expect((await mesh.settled(rival, 'SecretConflict')).status.conditions[0].message).toContain(
      'belongs to the WorkloadIdentity app',
    );
    expect(await secret('j/database')).toEqual(foreign);
    expect(credentialIn(await secret(path)).svid.serial).toBe(first.svid.serial);
    await cluster.request('DELETE', secretPath('j/database'));
    await mesh.settled(thief);
    await cluster.request('DELETE', mesh.pathOf(rival));
  });

  test('that another writer keeps damaging is reissued a bounded number of times, and then recovers', async ({
    expect,
  }) => {
    const { identity, path, first } = await withSecret('k');
    const damage = () => cluster.request('PATCH', secretPath(path), { data: { 'tls.key': base64('mine') } });
    for (let round = 0, last = first; round < 5; round++) {
      await damage();
      last = await replaced(path, last);
    }
    await damage();
    await mesh.settled(identity, 'SecretContested');
    await mesh.settled(identity);
    expect(
      issuer.process.logs.filter(({ msg, spiffeId }) => msg === 'svid issued' && spiffeId === workloadId('k/app')),
    ).toHaveLength(7);
  });

  test('rolls the Deployments that opt in and use it, once for each change', async ({ expect }) => {
    const path = (name) => `/apis/apps/v1/namespaces/l/deployments/${name}`;
    await cluster.createNamespaces('l');
    for (const [name, secretName] of [
      ['web', 'tls'],
      ['other', 'else'],
      ['reloads', 'tls'],
    ]) {
      const template = {
        metadata: { labels: { name } },
        spec: { containers: [{ name, image: 'none' }], volumes: [{ name: 'v', secret: { secretName } }] },
      };
      await cluster.request('POST', path(''), {
        metadata: { name },
        spec: { replicas: 0, selector: { matchLabels: { name } }, template },
      });
    }
    const generations = () =>
      Promise.all(
        ['web', 'other', 'reloads'].map(async (name) => (await cluster.request('GET', path(name))).metadata.generation),
      );
    const { identity } = await withSecret('l', { restartDeployments: ['web', 'other'] });
    expect(await generations()).toEqual([1, 1, 1]);
    await change(identity, { ttl: '2h' });
    await mesh.settled(identity);
    expect(await generations()).toEqual([2, 1, 1]);
    expect(await eventsAbout(cluster, 'l', 'app')).toContainEqual(
      expect.objectContaining({ reason: 'NotRestarted', message: expect.stringContaining('other') }),
    );
  });

  test('that admission damages as it is written is reissued a bounded number of times', async ({ expect }) => {
    const expression = `[JSONPatch{op: "add", path: "/data/tls.key", value: "${base64('mine')}"}]`;
    const spec = { reinvocationPolicy: 'Never', mutations: [{ patchType: 'JSONPatch', jsonPatch: { expression } }] };
    await admissionPolicy('Mutating', 'mutated', spec, (trial) =>
      expect(trial).resolves.toMatchObject({ data: { 'tls.key': base64('mine') } }),
    );
    const identity = workloadIdentity('mutated/app', { secretName: 'tls' });
    await mesh.create(identity);
    await mesh.settled(identity, 'SecretContested');
    await cluster.request('DELETE', mesh.pathOf(identity));
    const issued = issuer.process.logs.filter(({ spiffeId }) => spiffeId === workloadId('mutated/app'));
    expect(issued.length).toBeLessThan(10);
  });

  test('that admission refuses, quoting its key, leaves no key in the status or an Event', async ({ expect }) => {
    const validations = [{ expression: 'false', messageExpression: '"not " + string(object.data["tls.key"])' }];
    await admissionPolicy('Validating', 'quoted', { validations }, (trial) => expect(trial).rejects.toThrow('denied'));
    const identity = workloadIdentity('quoted/app', { secretName: 'tls' });
    await mesh.create(identity);
    const [{ message }] = (await mesh.settled(identity, 'Failed')).status.conditions;
    expect(message).toMatch(/denied request: not \[hidden\]/);
    await eventually(async () => expect(await eventsAbout(cluster, 'quoted', 'app')).toMatchObject([{ message }]));
    await cluster.request('DELETE', mesh.pathOf(identity));
  });
});
