import { certificatesToPem } from '@keybound/spiffe';
import { eventually, TestIssuer, workloadIdentity } from '@keybound/testing';
import { describe, test } from 'vitest';
import { eventsAbout } from '../mesh-support.js';
import { cluster, issuer, mesh, notFound } from './shared-mesh.js';

describe.concurrent('the bundle', () => {
  const pathIn = (namespace) => `/api/v1/namespaces/${namespace}/configmaps/keybound-trust-bundle`;
  const publishedIn = async (namespace, expect) => {
    const data = { 'ca.crt': certificatesToPem(await issuer.roots()), issuer: issuer.address };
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
