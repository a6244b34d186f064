import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { digestOf, TrustFeed } from '@keybound/protocol';
import { certificatesToPem } from '@keybound/spiffe';
import { eventually, freePort, scratchFolder, TestIssuer, workloadIdentity } from '@keybound/testing';
import { describe, test } from 'vitest';
import { revoke } from '../../../integration/revocation-scene.js';
import { eventsAbout } from '../mesh-support.js';
import { cluster, issuer, mesh, notFound } from './shared-mesh.js';

describe.concurrent('the bundle', () => {
  const pathIn = (namespace) => `/api/v1/namespaces/${namespace}/configmaps/keybound-trust-bundle`;
  const publishedIn = async (namespace, expect) => {
    const data = {
      'ca.crt': certificatesToPem(await issuer.roots()),
      issuer: issuer.address,
      'feed.json': expect.stringContaining('"format":1'),
    };
    await eventually(async () => expect((await cluster.request('GET', pathIn(namespace))).data).toEqual(data));
  };

  test('that an issuer with an empty store may not read stops its start', async ({ expect }) => {
    const kubeconfig = await cluster.kubeconfigFor('keybound-system/keybound-issuer');
    const start = TestIssuer.start({ args: ['--kubeconfig', kubeconfig, '--bundle-config-map', 'default/other'] });
    await expect(start).rejects.toThrow(/not known whether roots are published.*403/);
  });

  test('is in a namespace for as long as it has an identity, however often that comes and goes', async ({ expect }) => {
    for (let round = 0; round < 9; round++) {
      await mesh.create(workloadIdentity('m/app'));
      await publishedIn('m', expect);
      await cluster.request('DELETE', mesh.pathOf(workloadIdentity('m/app')));
      await eventually(() => notFound(cluster.request('GET', pathIn('m'))));
    }
  });

  test.for([
    ['changed', false],
    ['frozen', true],
  ])('is put right when %s', async ([namespace, immutable], { expect }) => {
    await mesh.create(workloadIdentity(`${namespace}/app`));
    await publishedIn(namespace, expect);
    await cluster.request('PATCH', pathIn(namespace), { immutable, data: { 'ca.crt': 'other' } });
    await publishedIn(namespace, expect);
  });

  test('has the feed, from which a verifier starts without the issuer, and with its revocations', async ({
    expect,
  }) => {
    const [workload, mount] = ['offline/app', scratchFolder()];
    await mesh.create(workloadIdentity(workload));
    await publishedIn('offline', expect);
    const before = await cluster.request('GET', pathIn('offline'));
    await revoke(issuer, { jti: 'published' });
    await eventually(async () => {
      const { data, metadata } = await cluster.request('GET', pathIn('offline'));
      for (const [name, text] of Object.entries(data)) writeFileSync(join(mount, name), text);
      const feed = await TrustFeed.open({
        issuer: `127.0.0.1:${await freePort()}`,
        trustBundle: join(mount, 'ca.crt'),
        onError() {},
      });
      const { tokenKeys } = await feed.firstTrust().finally(() => feed.close());
      expect([tokenKeys.length, feed.revocations.hasAny([digestOf.jti('published')])]).toEqual([1, true]);
      // Running pods have it from the issuer, so none is refreshed for it.
      expect(metadata.annotations).toEqual(before.metadata.annotations);
    }, 60_000);
  });

  test('that a quota keeps out is reported on the identity, and comes once it may', async ({ expect }) => {
    const [quotas, hard] = ['/api/v1/namespaces/full/resourcequotas', { configmaps: '0' }];
    await cluster.createNamespaces('full');
    await cluster.request('POST', quotas, { metadata: { name: 'none' }, spec: { hard } });
    await cluster.request('PATCH', `${quotas}/none/status`, { status: { hard, used: hard } });
    await eventually(() =>
      expect(
        cluster.request('POST', '/api/v1/namespaces/full/configmaps?dryRun=All', { metadata: { name: 'trial' } }),
      ).rejects.toThrow('exceeded quota'),
    );
    await mesh.create(workloadIdentity('full/app'));
    await eventually(async () =>
      expect(await eventsAbout(cluster, 'full', 'app')).toContainEqual({
        type: 'Warning',
        reason: 'BundleNotPublished',
        message: expect.stringContaining('exceeded quota'),
      }),
    );
    await cluster.request('DELETE', `${quotas}/none`);
    await publishedIn('full', expect);
  });

  test("leaves another's ConfigMap of that name as it is", async ({ expect }) => {
    await cluster.createNamespaces('n');
    const foreign = await cluster.request('POST', '/api/v1/namespaces/n/configmaps', {
      metadata: { name: 'keybound-trust-bundle' },
      data: { a: 'b' },
    });
    await mesh.create(workloadIdentity('n/app'));
    await eventually(async () =>
      expect(await eventsAbout(cluster, 'n', 'keybound-trust-bundle')).toMatchObject([{ reason: 'NotManaged' }]),
    );
    expect(await cluster.request('GET', '/api/v1/namespaces/n/configmaps/keybound-trust-bundle')).toEqual(foreign);
  });

  test('is a ClusterTrustBundle of the signer', async ({ expect }) => {
    const spec = { signerName: 'keybound.dev/svid', trustBundle: certificatesToPem(await issuer.roots()) };
    await eventually(async () =>
      expect((await cluster.get('clustertrustbundle', 'keybound.dev:svid:roots')).spec).toEqual(spec),
    );
  });
});
