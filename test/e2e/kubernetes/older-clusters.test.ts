import { generateKeyPairSync, sign, X509Certificate } from 'node:crypto';
import { eventually, workloadIdentity } from '@keybound/testing';
import { TestCluster, TestMesh } from '@keybound/testing/cluster';
import { describe, expect, onTestFinished, test } from 'vitest';

const identity = workloadIdentity('shop/app', { secretName: 'tls' });

async function start(certificateApis) {
  const mesh = await TestMesh.start({ certificateApis });
  onTestFinished(() => mesh.stop());
  const operator = await mesh.startOperator();
  await mesh.create(identity);
  await mesh.settled(identity);
  return { cluster: mesh.cluster, operator };
}

describe.skipIf(TestCluster.external)('a cluster', () => {
  test('without the certificate APIs gets Secrets and the ConfigMap from a ready operator', async () => {
    const { cluster, operator } = await start('none');
    const { ops } = await operator.logged('operator started');
    await eventually(() => cluster.request('GET', '/api/v1/namespaces/shop/configmaps/keybound-trust-bundle'));
    const { resources } = await cluster.request('GET', '/apis/certificates.k8s.io/v1');
    expect(resources.map(({ name }) => name).join()).not.toMatch(/podcertificaterequests|clustertrustbundles/);
    await eventually(async () => expect((await fetch(`http://${ops}/readyz`)).status).toBe(200));
    // The API server answers 429 while it fills its cache for a CRD that is new, and 410 if that cache then
    // begins after the operator's list.
    expect(operator.logs.filter(({ msg, err }) => msg === 'watch failed' && ![429, 410].includes(err.code))).toEqual(
      [],
    );
  });

  test('with v1beta1 gets pod certificates for a bare public key, and the ClusterTrustBundle', async () => {
    const { cluster } = await start('v1beta1');
    const pod = 'old';
    const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const { metadata } = await cluster.node.pod(await cluster.node.account('shop/app'), pod);
    // As a kubelet of Kubernetes 1.35 asks.
    const spec = {
      stubPKCS10Request: undefined,
      pkixPublicKey: publicKey.export({ format: 'der', type: 'spki' }).toString('base64'),
      proofOfPossession: sign('sha256', Buffer.from(metadata.uid), privateKey).toString('base64'),
    };
    const { path } = await cluster.podCertificateRequest('shop/app', { pod, spec });
    expect(path).toContain('/v1beta1/');
    const { status } = await eventually(async () => {
      const request = await cluster.request('GET', path);
      expect(request.status.conditions).toMatchObject([{ type: 'Issued' }]);
      return request;
    });
    expect(new X509Certificate(status.certificateChain).checkPrivateKey(privateKey)).toBe(true);
    await eventually(() =>
      cluster.request('GET', '/apis/certificates.k8s.io/v1beta1/clustertrustbundles/keybound.dev:svid:roots'),
    );
  });
});
