import { eventually, workloadId } from '@keybound/testing';
import { expect } from 'vitest';
import { follow } from './manual.js';

const PAGE = 'namespace-identities.md';
const NAMESPACE = 'example-team';
// The example's callers with a token and with a pod certificate.
const CALLERS = ['checkout', 'refunds'];
const IN_NAMESPACE = `/api/v1/namespaces/${NAMESPACE}`;
const idOf = (name) => workloadId(`${NAMESPACE}/${name}`);
// The example's own service takes connections only from the example's callers.
const SERVICE = `
  import { allowAny, loadIdentity } from '@keybound/sdk';
  import { requireToken } from '@keybound/verify/https';
  process.once('SIGTERM', () => process.exit());
  const identity = await loadIdentity();
  const answer = (_, response, { subject }) => response.end('no open invoices for ' + subject);
  const handler = requireToken(identity.verifier, { scopes: ['invoices.read'] }, answer);
  identity.createHttpsServer(handler, allowAny()).listen(9443);`;
const CALLER = `
  import { loadIdentity } from '@keybound/sdk';
  import { setTimeout } from 'node:timers/promises';
  process.once('SIGTERM', () => process.exit());
  const call = (await loadIdentity()).fetch('${idOf('invoices')}');
  for (let count = 0; count < 600; count++, await setTimeout(1000)) {
    const answer = call('https://invoices.${NAMESPACE}.svc:9443/', { signal: AbortSignal.timeout(5000) });
    console.log(await answer.then((response) => response.text()).catch((error) => error + ' ' + error.cause));
  }`;

/** Follows the page, on a node where Keybound and the example are installed. */
export async function namespaceIdentities(cluster): Promise<void> {
  await follow(cluster, PAGE, 'Select namespaces');
  const ports = [{ port: 9443 }];
  const service = { metadata: { name: 'invoices' }, spec: { selector: { app: 'invoices' }, ports } };
  await cluster.request('POST', `${IN_NAMESPACE}/services`, service);
  await startPod(cluster, 'invoices', 'example-billing', SERVICE);
  for (const name of CALLERS) await startPod(cluster, name, 'example-shop', CALLER);
  const logOf = async (name) => (await cluster.kubectl(['logs', name, `--namespace=${NAMESPACE}`])).stdout;
  const logged = (name, text) => eventually(async () => expect(await logOf(name)).toContain(text), 120_000);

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

/** A pod like that of one of the example's Deployments, which runs `program` as an account with no WorkloadIdentity. */
async function startPod(cluster, name: string, from: string, program: string): Promise<void> {
  const { spec } = (await cluster.get(`deployment/${name}`, `--namespace=${from}`)).spec.template;
  const command = ['node', '--input-type=module', '--eval', program];
  const containers = [{ ...spec.containers[0], command, workingDir: '/opt/keybound' }];
  await cluster.node.account(`${NAMESPACE}/${name}`);
  const metadata = { name, labels: { app: name } };
  await cluster.request('POST', `${IN_NAMESPACE}/pods`, { metadata, spec: { ...spec, containers } });
}
