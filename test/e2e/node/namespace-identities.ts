import { eventually, workloadId } from '@keybound/testing';
import { expect } from 'vitest';
import { follow } from './manual.js';

const PAGE = 'namespace-identities.md';
const NAMESPACE = 'example-team';
// The example's callers with a token and with a pod certificate.
const CALLERS = ['checkout', 'refunds'];

/** Follows the page, on a node where Keybound and the example are installed. */
export async function namespaceIdentities(cluster): Promise<void> {
  await follow(cluster, PAGE, 'Select namespaces');
  for (const name of CALLERS) {
    const { spec } = (await cluster.get(`deployment/${name}`, '--namespace=example-shop')).spec.template;
    await cluster.node.account(`${NAMESPACE}/${name}`);
    await cluster.request('POST', `/api/v1/namespaces/${NAMESPACE}/pods`, { metadata: { name }, spec });
  }
  const logOf = async (name) => (await cluster.kubectl(['logs', name, `--namespace=${NAMESPACE}`])).stdout;
  const logged = (name, text) => eventually(async () => expect(await logOf(name)).toContain(text), 120_000);
  const idOf = (name) => workloadId(`${NAMESPACE}/${name}`);

  for (const name of CALLERS) {
    await logged(name, `no AccessPolicy lets ${idOf(name)}`);
    expect(await logOf(name)).not.toContain('no open invoices');
  }
  await follow(cluster, PAGE, 'Allow calls');
  for (const name of CALLERS) await logged(name, `no open invoices for ${idOf(name)}`);

  expect((await cluster.get('workloadidentities', `--namespace=${NAMESPACE}`)).items).toEqual([]);
  const listed = async () => (await follow(cluster, PAGE, 'See the identities')).stdout;
  expect(await listed()).toMatch(/derived:checkout .* cwid\/teams\n/);
  await follow(cluster, PAGE, 'Take them away');
  await eventually(async () => expect(await listed()).not.toContain('derived:'), 60_000);
}
