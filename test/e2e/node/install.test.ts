// An installation with Helm, from the first command of the manual to the purge. Each test goes on from the one before.
import { certificatesToPem, privateKeyToPem } from '@keybound/spiffe';
import { eventually, TestCa, workloadId, workloadIdentity } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { CHART, valuesFile } from '../kubernetes/chart-support.js';
import {
  expectEachKindServed,
  expectSidecarServed,
  expectUninstalled,
  kept,
  publishedRoots,
  servedLine,
  SHOP,
  SYSTEM,
  traces,
} from './installed.js';
import { follow } from './manual.js';

let cluster: TestCluster;
let tracesBefore: string[];

const manual = (heading: string) => follow(cluster, 'kubernetes.md', heading);
const helm = (args: string, mayFail = false) => cluster.shell(`helm ${args} ${SYSTEM}`, { mayFail });
const logsOf = async (...args: string[]) => (await cluster.kubectl(['logs', '--tail=-1', ...args])).stdout;

/** Runs a module in a pod, where it can import the libraries, and parses what it prints. */
async function evaluate(namespace: string, pod: string, code: string) {
  const node = ['env', '--chdir=/opt/keybound', 'node', '--input-type=module', '--eval', code];
  return JSON.parse((await cluster.kubectl([namespace, 'exec', pod, '--', ...node])).stdout);
}

const issuersTtl = () =>
  evaluate(SYSTEM, 'keybound-issuer-0', 'console.log(JSON.stringify(process.env.KEYBOUND_SVID_TTL))');

beforeAll(async () => {
  cluster = await TestCluster.withNode();
  // It must also succeed where nothing is installed.
  await manual('Purge');
  tracesBefore = await traces(cluster);
});
afterAll(() => cluster.stop());

test('after one helm install, each kind of pod is served', async ({ annotate }) => {
  const start = performance.now();
  await manual('Install with Helm');
  expectEachKindServed(await manual('Try it'));
  await annotate(`${Math.round((performance.now() - start) / 1000)} s from helm install to the last served call`);
  expect((await manual('After installing')).stdout).toContain('example.org');
});

test('a pod with the agent as its sidecar is served', () => expectSidecarServed(cluster));

test("a pod's access token is bound to its certificate, and createVerifier needs only an audience", async () => {
  const { cnf, thumbprint, ready } = await evaluate(
    SHOP,
    'deployment/checkout',
    `import { loadIdentity } from '@keybound/sdk';
     import { createVerifier } from '@keybound/verify';
     import { decodeJwt } from 'jose';
     const audience = '${workloadId('example-billing/invoices')}';
     const [identity, verifier] = [await loadIdentity(), await createVerifier({ audience })];
     const { cnf } = decodeJwt(await identity.token(audience));
     console.log(JSON.stringify({ cnf, thumbprint: identity.svid.thumbprint, ready: verifier.ready }));
     process.exit();`,
  );
  expect({ cnf, ready }).toEqual({ cnf: { 'x5t#S256': thumbprint }, ready: true });
});

test('a pod that starts before its WorkloadIdentity waits for it, and says why a call fails', async () => {
  const { spec } = (await cluster.get('deployment/checkout', SHOP)).spec.template;
  const metadata = { name: 'early', namespace: 'example-shop' };
  // Nothing listens on the service's port at the pod's own address.
  const hostAliases = [{ ip: '127.0.0.1', hostnames: ['invoices.example-billing.svc'] }];
  await cluster.apply(
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata },
    { apiVersion: 'v1', kind: 'Pod', metadata, spec: { ...spec, serviceAccountName: 'early', hostAliases } },
  );
  await eventually(
    async () => expect(await logsOf(SYSTEM, 'keybound-issuer-0')).toMatch(/unknown_identity.*early/),
    120_000,
  );
  await cluster.apply(workloadIdentity('example-shop/early'));
  await eventually(async () => expect(await logsOf(SHOP, 'early')).toMatch(/"failed".*ECONNREFUSED/), 120_000);
  await cluster.kubectl([SHOP, 'delete', 'pod/early']);
});

test('the lifetimes outlast 30 minutes, and each kind of pod can start a verifier from its files alone', async () => {
  expect((await manual('After installing')).stdout).toMatch(/an outage of 39m/);
  // Nothing listens at that address.
  const code = `import { createVerifier } from '@keybound/verify';
    const audience = '${workloadId('example-billing/invoices')}';
    console.log((await createVerifier({ audience, issuer: '127.0.0.1:1', onError() {} })).ready);
    process.exit();`;
  for (const name of ['checkout', 'reports', 'refunds']) {
    await eventually(async () => expect(await evaluate(SHOP, `deployment/${name}`, code)).toBe(true), 150_000);
  }
});

test('one operator leads, and neither program was refused anything by the API server', async () => {
  const logs = await logsOf(SYSTEM, '--selector=app.kubernetes.io/name');
  expect(logs.match(/"operator started"/g)).toHaveLength(2);
  expect(logs.match(/"became leader"/g)).toHaveLength(1);
  expect(logs).not.toMatch(/forbidden/i);
});

test('the wait of an upgrade fails while the issuer crash-loops, and a corrected one replaces the pod', async () => {
  const roots = await publishedRoots(cluster);
  const upgrade = `upgrade keybound ${CHART} --reuse-values --set issuer.settings.KEYBOUND_SVID_TTL`;
  expect(await helm(`${upgrade}=2d --wait --timeout=15s`, true)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('keybound-issuer'),
  });
  await eventually(async () => {
    const { stdout } = await follow(cluster, 'kubernetes-troubleshooting.md', 'When the issuer does not start');
    expect(stdout).toContain('--svid-ttl is longer than --max-svid-ttl');
  }, 120_000);

  await helm(`${upgrade}=30m`);
  await manual('Upgrade with Helm');
  expect({ ttl: await issuersTtl(), roots: await publishedRoots(cluster) }).toEqual({ ttl: '30m', roots });
});

test("uninstalling keeps the CA and the teams' resources, and a new install serves with them", async () => {
  const before = await kept(cluster);
  await manual('Uninstall with Helm');
  await expectUninstalled(cluster);
  expect(await kept(cluster)).toEqual(before);

  const mistyped = await helm(`install keybound ${CHART} --set trustDomain=example.com`, true);
  expect(mistyped.stderr).toContain('trustDomain is example.org in this cluster');
  await manual('Install again with Helm');
  expect(await issuersTtl()).toBe('30m');
  await cluster.kubectl([SHOP, 'delete', 'pods', '--all']);
  await eventually(async () => {
    const logs = await logsOf(SHOP, '--selector=app');
    for (const account of ['checkout', 'reports', 'refunds']) expect(logs).toContain(servedLine(account));
  }, 180_000);
  expect(await kept(cluster)).toEqual(before);
});

test('a purge leaves nothing', async () => {
  expect(await traces(cluster)).toContain('Secret example-shop/reports-tls');
  await manual('Purge');
  await eventually(async () => expect(await traces(cluster)).toEqual(tracesBefore), 60_000);
});

test('an own CA signs, browsers get the web certificate, and the exposed listener has its name', async () => {
  const [own, web] = await Promise.all([
    TestCa.create('example.org', { notAfter: Date.now() + 30 * 86_400_000 }),
    TestCa.create('web.test'),
  ]);
  const login = await web.issueUnchecked('spiffe://web.test/login', { dnsNames: ['login.example.org'] });
  const [ownRoot, webRoot] = [own, web].map(({ root }) => certificatesToPem([root.certificate]));
  const secrets = {
    'own-ca': { 'tls.crt': ownRoot, 'tls.key': privateKeyToPem(own.root.privateKey) },
    'keybound-login': { 'client-secret': 'a secret' },
    'keybound-login-tls': { 'tls.crt': certificatesToPem(login.chain), 'tls.key': privateKeyToPem(login.privateKey) },
  };
  await cluster.createNamespaces('keybound-system');
  for (const [name, stringData] of Object.entries(secrets)) {
    await cluster.request('POST', '/api/v1/namespaces/keybound-system/secrets', { metadata: { name }, stringData });
  }
  const values = valuesFile({
    operator: { replicas: 1 },
    ca: { secretName: 'own-ca' },
    https: { url: 'https://keybound.example.org', service: { type: 'NodePort', port: 443 } },
    // Nobody signs in here, so the provider is never contacted.
    login: { issuer: 'https://id.example.org', clientId: 'keybound', url: 'https://login.example.org' },
  });
  await helm(`install keybound ${CHART} ${values} --wait`);
  expect(await publishedRoots(cluster)).toBe(ownRoot);

  for (const [service, port, servername, ca] of [
    ['keybound-login', 8444, 'login.example.org', webRoot],
    ['keybound-https', 443, 'keybound.example.org', ownRoot],
    ['keybound-issuer', 8443, 'keybound-issuer.keybound-system.svc', ownRoot],
  ]) {
    const host = (await cluster.get(`service/${service}`, SYSTEM)).spec.clusterIP;
    const request = JSON.stringify({ host, port, servername, ca, path: '/.well-known/openid-configuration' });
    const code = `import { get } from 'node:https'; get(${request}, (response) => response.pipe(process.stdout));`;
    expect(await eventually(() => evaluate(SYSTEM, 'deployment/keybound-operator', code), 60_000)).toMatchObject({
      issuer: 'https://keybound.example.org',
      authorization_endpoint: 'https://login.example.org/oauth/authorize',
    });
  }
});
