// What the tests of installing look for in a cluster.
import { eventually, workloadId } from '@keybound/testing';
import type { TestCluster } from '@keybound/testing/cluster';
import { expect } from 'vitest';

export const SYSTEM = '--namespace=keybound-system';
export const SHOP = '--namespace=example-shop';

export const servedLine = (account: string) =>
  JSON.stringify({
    msg: 'answered',
    status: 200,
    body: `no open invoices for ${workloadId(`example-shop/${account}`)}`,
  });

/** Checks what "Try it" printed. */
export function expectEachKindServed({ stdout }: { stdout: string }): void {
  for (const account of ['checkout', 'reports', 'refunds']) expect(stdout).toContain(servedLine(account));
}

export async function expectSidecarServed(cluster: TestCluster): Promise<void> {
  await cluster.kubectl(['apply', '--kustomize', `${import.meta.dirname}/../../../k8s/sidecar`]);
  await cluster.kubectl([SHOP, 'rollout', 'status', 'deployment/checkout-with-agent', '--timeout=3m']);
  const { stdout } = await cluster.kubectl([SHOP, 'logs', 'deployment/checkout-with-agent', '--container=checkout']);
  expect(stdout).toContain(servedLine('checkout'));
}

export async function publishedRoots(cluster: TestCluster): Promise<string> {
  return (await cluster.get('configmap/keybound-issuer-bundle', SYSTEM)).data['ca.crt'];
}

/** What an uninstall must keep. An object that was deleted and made again has another UID. */
export async function kept(cluster: TestCluster) {
  const lists = await Promise.all([
    cluster.get('workloadidentities,accesspolicies', '--all-namespaces'),
    cluster.get('secret/reports-tls', 'configmap/keybound-trust-bundle', SHOP),
    cluster.get('secret/keybound-issuer-encryption-key', 'persistentvolumeclaim/data-keybound-issuer-0', SYSTEM),
  ]);
  const objects = lists.flatMap(({ items }) => items);
  return {
    roots: await publishedRoots(cluster),
    objects: objects.map(({ metadata: { name, uid, deletionTimestamp } }) => ({ name, uid, deletionTimestamp })),
  };
}

export async function expectUninstalled(cluster: TestCluster): Promise<void> {
  expect((await cluster.get('statefulsets,deployments,services,roles', SYSTEM)).items).toEqual([]);
  expect((await cluster.get('clusterroles', '--selector=app.kubernetes.io/part-of=keybound')).items).toEqual([]);
  await eventually(async () => expect((await cluster.get('pods', SYSTEM)).items).toEqual([]), 120_000);
}

/** Every object of every kind that has our name in its own, in its namespace's, in a label, or as an Event's source. */
export async function traces(cluster: TestCluster): Promise<string[]> {
  const kinds = (await cluster.kubectl(['api-resources', '--verbs=list', '--output=name'])).stdout.trim().split('\n');
  const { items } = await cluster.get(kinds.filter((kind) => kind !== 'componentstatuses').join(), '--all-namespaces');
  return items
    .filter(({ metadata: { name, namespace, labels }, source }) =>
      JSON.stringify([name, namespace, labels, source]).includes('keybound'),
    )
    .map(({ kind, metadata }) => `${kind} ${metadata.namespace ?? ''}/${metadata.name}`);
}
