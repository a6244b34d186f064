// The runbooks of docs/kubernetes-recovery.md, one after another on one Helm install.
import { eventually, workloadId, workloadIdentity } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { commandsOf, follow } from './manual.js';
import { startPostgres } from './postgres.js';

const SYSTEM = '--namespace=keybound-system';
const SECRET = 'keybound-issuer-encryption-key';
const BANNED = workloadId('example-shop/thief');
const CALLERS = ['checkout', 'reports', 'refunds'];
const WAIT_MS = 180_000;

let cluster: TestCluster;
const steps = async (headings: string[], env = {}) => {
  let outcome;
  for (const heading of headings) outcome = await follow(cluster, 'kubernetes-recovery.md', heading, env);
  return outcome;
};
const keybound = (command: string) =>
  cluster.shell(`kubectl ${SYSTEM} exec keybound-issuer-0 -- keybound ${command}`, { mayFail: true });
const roots = async () => (await cluster.get('configmap/keybound-issuer-bundle', SYSTEM)).data['ca.crt'];
const encryptionKey = async () => (await cluster.get('secret', SECRET, SYSTEM)).data['encryption.key'];
const mintBanned = () => keybound(`svid mint --id ${BANNED} --out /tmp/thief`);
const withState = (error) =>
  cluster.describe().then((state) => Promise.reject(new Error(`${error.message}\n${state}`)));

/** Waits until each kind of pod has made a call from now on that was served. */
async function served() {
  const since = `--since-time=${new Date(Date.now() + 1000).toISOString()}`;
  await cluster.shell('kubectl --namespace=example-shop rollout status deployment --timeout=3m');
  for (const name of CALLERS) {
    const logs = () => cluster.kubectl(['logs', '--namespace=example-shop', `--selector=app=${name}`, since]);
    await eventually(async () => expect((await logs()).stdout).toContain('"status":200'), WAIT_MS).catch(withState);
  }
}

/** A running pod has tokens that outlast the issuer. Only a new one shows that the issuer serves. */
async function newPodServed() {
  await cluster.kubectl(['rollout', 'restart', 'deployment/checkout', '--namespace=example-shop']);
  await served();
}

async function refusal(): Promise<string> {
  await cluster.kubectl(['scale', 'statefulset/keybound-issuer', '--current-replicas=0', '--replicas=1', SYSTEM], {
    mayFail: true,
  });
  return eventually(async () => {
    const { stdout } = await steps(['See why the issuer does not start']);
    expect(stdout).toMatch(/database is empty.*keybound restore.*new authority/);
    return stdout;
  }, WAIT_MS).catch(withState);
}

async function onlyPublishedRootIsNotAmong(old: string) {
  const current = await roots();
  expect(current.match(/BEGIN/g)).toHaveLength(1);
  expect(old).not.toContain(current);
  const { spec } = await cluster.get('clustertrustbundle/keybound.dev:svid:roots');
  const { data } = await cluster.get('configmap/keybound-trust-bundle', '--namespace=example-shop');
  expect([spec.trustBundle, data['ca.crt']]).toEqual([current, current]);
}

beforeAll(async () => {
  cluster = await TestCluster.withNode({ images: ['postgres'] });
  await follow(cluster, 'kubernetes.md', 'Install with Helm');
  await follow(cluster, 'kubernetes.md', 'Try it');
}, 900_000);
afterAll(() => cluster?.stop());

test('after a lost volume the issuer refuses to start, and a scheduled backup brings back its root and its bans', async () => {
  await steps(['Scheduled backups']);
  await cluster.apply(workloadIdentity('example-shop/thief'));
  await eventually(async () => expect(await mintBanned()).toMatchObject({ status: 0 }), WAIT_MS);
  expect(await keybound(`revoke --id ${BANNED}`)).toMatchObject({ status: 0 });
  await steps(['Take a backup now']);
  const before = await roots();

  await steps(['Empty the store']);
  expect(await refusal()).toContain('the ConfigMap keybound-system/keybound-issuer-bundle');
  expect(await roots()).toBe(before);

  await steps(['Empty the store', 'Stop the issuer', 'Restore a scheduled backup', 'Start the issuer']);
  expect(await mintBanned()).toMatchObject({ status: 1, stderr: expect.stringMatching(/banned|revoked/) });
  await newPodServed();
  expect(await roots()).toBe(before);
});

test('the leaked keys of a token pod and of a pod certificate are revoked, and the pods replaced', async () => {
  const NAMESPACE = 'example-shop';
  const leak = async (name) => {
    const pods = ['pods', `--namespace=${NAMESPACE}`, `--selector=app=${name}`];
    // The issuer's log began with the restore.
    await cluster.kubectl(['delete', ...pods]);
    const find = () => steps(["Find a certificate's serial"], { NAMESPACE, SERVICE_ACCOUNT: name });
    const { serial } = JSON.parse((await eventually(find, WAIT_MS)).stdout.trim().split('\n').at(-1));
    const POD = (await cluster.get(...pods)).items[0].metadata.name;
    await steps(['The key of a token pod or a pod certificate'], { NAMESPACE, SERIAL: serial, POD });
    expect((await keybound('get revocations --json')).stdout).toContain(serial);
  };
  await Promise.all(['checkout', 'refunds'].map(leak));
  await served();
});

test('after a leaked CA the secret and the root are new, and each kind of pod is served', async () => {
  // As release 0.1.0 made it.
  await cluster.kubectl(['patch', 'secret', SECRET, SYSTEM, '--patch={"immutable":true}']);
  const [oldRoots, oldKey] = [await roots(), await encryptionKey()];

  // A first run is interrupted at its worst moment, when the Secret has been deleted and has no successor yet.
  const [script] = commandsOf('kubernetes-recovery.md', 'Change the encryption secret');
  await cluster.shell(script.slice(0, script.indexOf('system get secret $current')));
  await expect(encryptionKey()).rejects.toThrow('not found');

  const { stdout, stderr } = await steps(['Change the encryption secret']);
  expect(stdout).toContain('Encrypted 4 keys anew');
  const newKey = await encryptionKey();
  expect(newKey).not.toBe(oldKey);
  for (const key of [oldKey, newKey].flatMap((key) => [key, atob(key).trim()]))
    expect(stdout + stderr).not.toContain(key);

  await steps(['Replace every key', 'Hand out the roots']);
  await served();
  await onlyPublishedRootIsNotAmong(oldRoots);
  const { items } = await cluster.get('pods', '--namespace=example-shop');
  expect(items.flatMap(({ status }) => status.containerStatuses ?? []).filter((each) => each.restartCount)).toEqual([]);
});

test('the ClusterTrustBundle alone stops a start, and the files off the cluster restore it under the new secret', async () => {
  await steps(['Copy a backup off the cluster']);
  const before = await roots();
  await cluster.kubectl(['scale', 'statefulset/keybound-issuer', '--replicas=0', SYSTEM]);
  await cluster.kubectl(['wait', 'pod/keybound-issuer-0', '--for=delete', '--timeout=3m', SYSTEM]);
  await cluster.kubectl(['delete', `secret/${SECRET}`, 'configmap/keybound-issuer-bundle', SYSTEM]);

  await steps(['Empty the store']);
  expect(await refusal()).toContain('published in the ClusterTrustBundle keybound.dev:svid:roots;');

  await steps(['Put the keys back', 'Stop the issuer', 'Restore a file', 'Start the issuer']);
  await newPodServed();
  expect(await roots()).toBe(before);
});

test('a new authority is made when it is asked for, and each kind of pod is served', async () => {
  const before = await roots();
  await steps(['Empty the store', 'A new authority', 'Hand out the roots']);
  await served();
  await onlyPublishedRootIsNotAmong(before);
});

test('the authority moves to three issuers on PostgreSQL, and is backed up there', async () => {
  await steps(['From SQLite to PostgreSQL'], { KEYBOUND_DATABASE_URL: await startPostgres(cluster) });
  const before = await roots();

  await steps(['Stop the issuer', 'Take the last backup', 'Switch the installation']);
  await refusal();
  const { stdout } = await steps(['Stop the issuer', 'Restore a file']);
  expect(stdout).toMatch(/^restored .*postgres/i);
  await steps(['Start the issuer', 'Take a backup now'], { ISSUER_REPLICAS: '3' });
  expect(await keybound('status')).toMatchObject({ status: 0 });
  await newPodServed();
  expect(await roots()).toBe(before);

  await steps(['Delete the old copies']);
  const { items } = await cluster.get('persistentvolumeclaims', SYSTEM);
  expect(items.map(({ metadata }) => metadata.name)).toEqual(['keybound-backups']);
});
