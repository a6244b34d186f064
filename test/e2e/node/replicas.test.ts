// Three issuers on PostgreSQL.
import { X509Certificate } from 'node:crypto';
import { setTimeout } from 'node:timers/promises';
import { eventually } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { commandsOf, folderOf, follow } from './manual.js';
import { startPostgres } from './postgres.js';
import { LIFETIME, renewedAfter, shortenServiceCertificate } from './short-lives.js';
import { Traffic } from './traffic.js';

const SYSTEM = '--namespace=keybound-system';
let cluster: TestCluster;
let traffic: Traffic;

beforeAll(async () => {
  cluster = await TestCluster.withNode({ images: ['postgres'] });
  const env = { KEYBOUND_DATABASE_URL: await startPostgres(cluster) };
  const [install] = commandsOf('helm-values.md', 'Install on PostgreSQL');
  const settings = `--set issuer.settings.KEYBOUND_TOKEN_TTL=${LIFETIME},issuer.settings.KEYBOUND_REFRESH_HINT=3s`;
  await cluster.shell(`${install.trimEnd()} ${settings}`, { env, cwd: folderOf(cluster) });
  shortenServiceCertificate(folderOf(cluster));
  await follow(cluster, 'kubernetes.md', 'Try it');
  traffic = await Traffic.start(cluster);
});
afterAll(() => cluster?.stop());

const issuers = async () =>
  (await cluster.get('pods', SYSTEM, '--selector=app.kubernetes.io/name=keybound-issuer')).items;
const certificatesIn = (pem) =>
  pem.match(/-----BEGIN[^]*?-----END CERTIFICATE-----/g).map((each) => new X509Certificate(each));
const roots = async () =>
  certificatesIn((await cluster.get('configmap/keybound-issuer-bundle', SYSTEM)).data['ca.crt']);

test('three issuers that start together on an empty database make one root, and none crashes', async () => {
  expect((await issuers()).map(({ status }) => status.containerStatuses[0].restartCount)).toEqual([0, 0, 0]);
  expect(await roots()).toHaveLength(1);
});

test('no call fails through a rolling restart', async () => {
  const before = (await issuers()).map(({ metadata }) => metadata.uid);
  await follow(cluster, 'kubernetes.md', 'Restart the issuers');
  await traffic.served();
  expect((await issuers()).filter(({ metadata }) => !before.includes(metadata.uid))).toHaveLength(3);
  expect(await traffic.counts()).toMatchObject({ failed: 0, errors: [] });
});

test('no call fails through a root rotation, with certificates under both roots in use', async ({ annotate }) => {
  const [oldRoot] = await roots();
  await follow(cluster, 'kubernetes.md', 'Rotate the root');
  await eventually(async () => {
    await setTimeout(1000);
    const { stdout } = await cluster.shell(
      `kubectl ${SYSTEM} logs --selector=app.kubernetes.io/name=keybound-issuer --tail=-1`,
    );
    expect(stdout).toMatch(/^(?=.*"key changed")(?=.*"purpose":"root")(?=.*"state":"active")/m);
  }, 120_000);
  const tookOver = new Date();

  // The operator replaces a deleted Secret. The pod certificate lasts an hour, and stays under the old root.
  await cluster.kubectl(['delete', 'secret/reports-tls', '--namespace=example-shop']);
  await renewedAfter(cluster, tookOver);
  const { data } = await cluster.get('secret/reports-tls', '--namespace=example-shop');
  const intermediate = certificatesIn(Buffer.from(data['tls.crt'], 'base64').toString()).at(-1);
  const signer = (await roots()).find((root) => intermediate.verify(root.publicKey));
  expect(signer.fingerprint256).not.toBe(oldRoot.fingerprint256);

  await traffic.served();
  const counts = await traffic.counts();
  expect(counts).toMatchObject({ failed: 0, errors: [] });
  await annotate(`${counts.served} calls were served`);
});
