// One issuer on SQLite, and workloads that stay on the released image.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { run, scratchFolder } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { folderOf, follow } from './manual.js';
import { LIFETIME, renewedAfter, replaceIn, shortenServiceCertificate } from './short-lives.js';
import { Traffic } from './traffic.js';

const SYSTEM = '--namespace=keybound-system';
let cluster: TestCluster;
let traffic: Traffic;

beforeAll(async () => {
  cluster = await TestCluster.withNode({ images: ['released'] });
  const cwd = scratchFolder();
  const release = await run(join(import.meta.dirname, '../skew/build.sh'), []);
  cpSync(join(release.stdout.trim(), 'k8s'), join(cwd, 'k8s'), { recursive: true });
  shortenServiceCertificate(cwd);
  for (const folder of [cwd, folderOf(cluster)]) {
    replaceIn(join(folder, 'k8s/kustomization.yaml'), 'literals:', `literals:\n      - KEYBOUND_TOKEN_TTL=${LIFETIME}`);
  }
  await cluster.shell(
    `kubectl apply -k k8s/
     kubectl ${SYSTEM} rollout status deployment/keybound-operator --timeout=4m
     kubectl apply -k k8s/example
     kubectl --namespace=example-billing rollout status deployment/invoices --timeout=4m`,
    { cwd },
  );
  traffic = await Traffic.start(cluster);
});
afterAll(() => cluster?.stop());

async function installed() {
  const { items } = await cluster.get('pods', SYSTEM);
  const running = items.filter(({ metadata }) => !metadata.deletionTimestamp);
  return {
    images: running.map(({ spec }) => spec.containers[0].image),
    roots: (await cluster.get('configmap/keybound-issuer-bundle', SYSTEM)).data['ca.crt'],
    certificate: (await cluster.get('secret/reports-tls', '--namespace=example-shop')).data['tls.crt'],
  };
}

test('no call fails through an upgrade from 0.1.0, which keeps the root and the Secrets', async () => {
  const before = await installed();
  expect(before.images).toEqual(Array(3).fill('keybound:0.1.0'));
  await follow(cluster, 'kubernetes.md', 'Install with kubectl');
  await traffic.served();
  expect(await installed()).toEqual({ ...before, images: Array(3).fill('keybound:0.2.0') });
  expect(await traffic.counts()).toMatchObject({ failed: 0, errors: [] });
});

test("no call fails through the loss of the issuer's pod, and its successor renews everything", async ({
  annotate,
}) => {
  const before = await installed();
  await cluster.shell(`kubectl ${SYSTEM} delete pod/keybound-issuer-0 --force
    kubectl ${SYSTEM} wait --for=create --for=condition=Ready pod/keybound-issuer-0 --timeout=4m`);
  await renewedAfter(cluster, new Date(0));
  await traffic.served();
  expect(await installed()).toEqual(before);
  const counts = await traffic.counts();
  expect(counts).toMatchObject({ failed: 0, errors: [] });
  await annotate(`${counts.served} calls were served`);
});
