// What real pods see of their Secrets, and identities for whole namespaces, on one installation.
import { X509Certificate } from 'node:crypto';
import { eventually, workloadId } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { follow } from './manual.js';
import { namespaceIdentities } from './namespace-identities.js';

const NAMESPACE = 'example-shop';
const FOLDER = '/var/run/secrets/keybound.dev';
const PODS = `/api/v1/namespaces/${NAMESPACE}/pods`;
// Calls the service without pause, and logs each serial with which it is served.
const CALLER = `
  import { loadIdentity } from '@keybound/sdk';
  import { setTimeout } from 'node:timers/promises';
  const identity = await loadIdentity();
  const call = identity.fetch('${workloadId('example-billing/invoices')}');
  process.once('SIGTERM', () => process.exit());
  for (let count = 0, last; count < 6000; count++, await setTimeout(100)) {
    const { serial } = identity.svid;
    const response = await call('https://invoices.example-billing.svc:9443/invoices').catch(() => undefined);
    await response?.text();
    if (response?.status === 200 && serial !== last) console.log((last = serial));
  }`;

let cluster: TestCluster;

beforeAll(async () => {
  cluster = await TestCluster.withNode();
  await follow(cluster, 'kubernetes.md', 'Install with Helm');
  await follow(cluster, 'kubernetes.md', 'Try it');
});
afterAll(() => cluster?.stop());

const inShop = async (...args: string[]) => (await cluster.kubectl(['--namespace', NAMESPACE, ...args])).stdout;
const podOf = (name: string) => cluster.request('GET', `${PODS}/${name}`);

/** A pod like the example's, with this volume. It is never restarted. */
async function startCaller(name: string, volume: object) {
  const { spec } = (await cluster.get('deployment/reports', '--namespace', NAMESPACE)).spec.template;
  const command = ['node', '--input-type=module', '--eval', CALLER];
  const containers = [{ ...spec.containers[0], command, workingDir: '/opt/keybound', readinessProbe: undefined }];
  await cluster.request('POST', PODS, {
    metadata: { name },
    spec: { ...spec, restartPolicy: 'Never', containers, volumes: [{ name: 'keybound', ...volume }] },
  });
}

/** Waits until the Secret has a certificate other than `earlier`, and each pod has been served with it. */
const servedWith = (secret: string, pods: string[], earlier?: X509Certificate) =>
  eventually(async () => {
    const { data } = await cluster.request('GET', `/api/v1/namespaces/${NAMESPACE}/secrets/${secret}`);
    const leaf = new X509Certificate(atob(data['tls.crt']));
    expect(leaf.serialNumber).not.toBe(earlier?.serialNumber);
    for (const pod of pods) expect(await inShop('logs', pod)).toContain(leaf.serialNumber.toLowerCase());
    return leaf;
  }, 180_000);

test("after a Secret's key has leaked, its pods are annotated and served again, without a restart", async ({
  annotate,
}) => {
  const pods = ['plain', 'projected'];
  await startCaller('plain', { secret: { secretName: 'reports-tls' } });
  await startCaller('projected', { projected: { sources: [{ secret: { name: 'reports-tls' } }] } });
  const leaked = await servedWith('reports-tls', pods);
  await follow(cluster, 'kubernetes-recovery.md', "A Secret's key", { NAMESPACE, SECRET: 'reports-tls' });
  const start = performance.now();
  const next = await servedWith('reports-tls', pods, leaked);
  await annotate(`${Math.round(performance.now() - start)} ms from the revocation to both pods being served`);
  expect(next.publicKey.equals(leaked.publicKey)).toBe(false);
  for (const pod of pods) {
    expect(await podOf(pod)).toMatchObject({
      metadata: { annotations: { 'keybound.dev/refreshed-at': expect.any(String) } },
      status: { phase: 'Running', containerStatuses: [{ restartCount: 0 }] },
    });
  }
  const { items } = await cluster.request('GET', `${PODS}?labelSelector=app%3Dcheckout`);
  expect(items.map(({ metadata }) => metadata.annotations?.['keybound.dev/refreshed-at'])).toEqual([undefined]);
});

test('a pod with an RSA Secret is served, and has both stores', async () => {
  await follow(cluster, 'secrets.md', 'Java key and trust stores', { NAMESPACE });
  await startCaller('ledger', { secret: { secretName: 'ledger-tls' } });
  expect((await servedWith('ledger-tls', ['ledger'])).publicKey.asymmetricKeyType).toBe('rsa');
  const files = await inShop('exec', 'ledger', '--', 'ls', FOLDER);
  expect(files.trim().split('\n')).toEqual(['ca.crt', 'keystore.p12', 'tls.crt', 'tls.key', 'truststore.p12']);
});

test('each account of a selected namespace has an identity', () => namespaceIdentities(cluster));
