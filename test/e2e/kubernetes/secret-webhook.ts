import { once } from 'node:events';
import { createServer } from 'node:https';
import { json } from 'node:stream/consumers';
import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { eventually, TestCa, workloadId } from '@keybound/testing';
import { base64 } from './mesh-support.js';

/**
 * A fail-open admission webhook for one namespace's Secrets, with the longest timeout that there is. `answer` gives the
 * response to each write, or `undefined` to hang.
 */
export async function secretWebhook(cluster, namespace, answer, onTestFinished) {
  const ca = await TestCa.create();
  const { svid, privateKey } = await ca.issue(workloadId('test/webhook'), { dnsNames: ['localhost'] });
  const tls = { cert: certificatesToPem(svid.chain), key: privateKeyToPem(privateKey) };
  let isInForce = false;
  const server = createServer(tls, async (incoming, outgoing) => {
    const { apiVersion, kind, request } = await json(incoming);
    isInForce = true;
    const verdict = request.dryRun ? { allowed: true } : answer(request);
    if (!verdict) return;
    outgoing.setHeader('content-type', 'application/json');
    outgoing.end(JSON.stringify({ apiVersion, kind, response: { uid: request.uid, ...verdict } }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const webhook = {
    name: 'secrets.example.org',
    clientConfig: {
      url: `https://localhost:${server.address().port}`,
      caBundle: base64(certificatesToPem(ca.bundle.roots)),
    },
    namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': namespace } },
    rules: [{ apiGroups: [''], apiVersions: ['v1'], operations: ['CREATE', 'UPDATE'], resources: ['secrets'] }],
    ...{ failurePolicy: 'Ignore', timeoutSeconds: 30, sideEffects: 'None', admissionReviewVersions: ['v1'] },
  };
  await cluster.createNamespaces(namespace);
  await cluster.request('POST', '/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations', {
    metadata: { name: namespace },
    webhooks: [webhook],
  });
  await eventually(async () => {
    await cluster.request('POST', `/api/v1/namespaces/${namespace}/secrets?dryRun=All`, { metadata: { name: 'a' } });
    if (!isInForce) throw new Error('the API server has not called the webhook');
  }, 60_000);
}
