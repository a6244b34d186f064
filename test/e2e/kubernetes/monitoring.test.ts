import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadIdentity } from '@keybound/sdk';
import { eventually, freePort, keybound, run, scratchFolder, workloadIdentity } from '@keybound/testing';
import { TestMesh } from '@keybound/testing/cluster';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { parse, stringify } from 'yaml';

const ROOT = join(import.meta.dirname, '../../..');
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const alerts = parse(read('monitoring/alerts.yaml')).groups.flatMap(({ rules }) => rules);
const queries = JSON.parse(read('monitoring/dashboard.json')).panels.flatMap(({ targets }) =>
  targets.map(({ expr }) => expr.replaceAll('$__rate_interval', '5m')),
);
const namesIn = (text) => [...new Set(text.match(/keybound_\w+/g))];
const valueOf = (text, series) =>
  Number(
    text
      .split('\n')
      .find((line) => line.startsWith(series))
      ?.split(' ')[1],
  );
const scrape = async (address) => (await fetch(`http://${address}/metrics`)).text();

let mesh, identity, operatorOps;

beforeAll(async () => {
  mesh = await TestMesh.start({}, ['--bundle-config-map', 'keybound-system/keybound-issuer-bundle']);
  operatorOps = (await (await mesh.startOperator()).logged('operator started')).ops;
  const withSecret = workloadIdentity('shop/reports', { secretName: 'reports-tls', ttl: '20s' });
  await mesh.create(withSecret);
  await mesh.settled(withSecret);
  const { issuer } = mesh;
  await issuer.apply(workloadIdentity('shop/cart', { ttl: '20s' }), {
    apiVersion: 'keybound.dev/v1alpha1',
    kind: 'FederatedTrustDomain',
    metadata: { name: 'partner' },
    spec: {
      trustDomain: 'partner.example',
      bundleEndpointProfile: 'https_web',
      bundleEndpointUrl: `https://127.0.0.1:${await freePort()}/bundle`,
    },
  });
  const joinToken = await issuer.joinToken('shop/cart');
  identity = await loadIdentity({ issuer: issuer.address, trustBundle: issuer.trustBundle, joinToken });
  identity.onError(() => {});
});
afterAll(async () => {
  identity?.close();
  await mesh?.stop();
});

test('promtool accepts the alert rules, and each fires in its test', async () => {
  const tested = await run('promtool', ['test', 'rules', 'alerts.test.yaml'], { cwd: join(ROOT, 'monitoring') });
  expect(tested).toMatchObject({ status: 0, stderr: '' });
  const names = alerts.map(({ alert }) => alert);
  expect(parse(read('monitoring/alerts.test.yaml')).tests.map(({ name }) => name)).toEqual(names);
  expect(names.filter((name) => !read('docs/operations.md').includes(`\`${name}\``))).toEqual([]);
});

test("promtool accepts the dashboard's queries and the SDK's metrics", async () => {
  const rules = queries.map((expr, index) => ({ record: `query:${index}`, expr }));
  const file = join(scratchFolder(), 'queries.yaml');
  writeFileSync(file, stringify({ groups: [{ name: 'dashboard', rules }] }));
  expect(await run('promtool', ['check', 'rules', file])).toMatchObject({ status: 0 });
  expect(await run('promtool', ['check', 'metrics'], { input: identity.metrics() })).toMatchObject({ status: 0 });
});

test('the alerts, the dashboard and the manual name only metrics that exist, and the manual names all', async () => {
  const exported = namesIn((await scrape(mesh.issuer.opsAddress)) + (await scrape(operatorOps)) + identity.metrics());
  const used = namesIn([...alerts.map(({ expr }) => expr), ...queries].join(' '));
  expect(exported).toEqual(expect.arrayContaining(used));
  const families = exported.filter((name) => !/_(bucket|sum|count)$/.test(name));
  const documented = namesIn(read('docs/operations.md'));
  expect(documented).toEqual(expect.arrayContaining(families));
  // The record also has those that exist only with login on.
  expect([...families, ...namesIn(read('test/surface/metrics.txt'))]).toEqual(expect.arrayContaining(documented));
});

test("the bundle's ConfigMap is current when ca rotate returns, or the command and the metrics say that it is not", async () => {
  const { cluster, issuer } = mesh;
  const path = '/api/v1/namespaces/keybound-system/configmaps/keybound-issuer-bundle';
  const published = async () => (await cluster.request('GET', path)).data['ca.crt'];
  const rotate = () => keybound(['ca', 'rotate', '--data-dir', issuer.dataDir]);
  const problems = async () =>
    valueOf(await scrape(issuer.opsAddress), 'keybound_health_problems{part="bundle",state="degraded"}');
  await eventually(() => cluster.request('PATCH', path, { immutable: true }));
  expect(await rotate()).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('the ConfigMap keybound-system/keybound-issuer-bundle may be stale'),
  });
  expect(await problems()).toBe(1);

  await cluster.request('DELETE', path);
  expect(await rotate()).toMatchObject({ status: 0 });
  expect([await published(), await problems()]).toEqual([readFileSync(issuer.trustBundle, 'utf8'), 0]);
});

test('the gauges show health, and then an issuer that has gone', async () => {
  const issuer = await scrape(mesh.issuer.opsAddress);
  expect(valueOf(issuer, 'keybound_issuer_ready')).toBe(1);
  expect(valueOf(issuer, 'keybound_key_expiry_seconds{purpose="root"}') / 86_400).toBeCloseTo(365, 0);
  expect(valueOf(issuer, 'keybound_key_service_seconds{purpose="token"}') / 86_400).toBeCloseTo(7, 0);
  await eventually(async () => {
    const operator = await scrape(operatorOps);
    expect(valueOf(operator, 'keybound_operator_secrets_overdue')).toBe(0);
    expect(valueOf(operator, 'keybound_operator_secret_expiry_seconds')).toBeGreaterThan(5);
    expect(valueOf(operator, 'keybound_svid_expiry_seconds')).toBeGreaterThan(3000);
  });
  expect(valueOf(identity.metrics(), 'keybound_svid_renewal_failures_total')).toBe(0);

  await mesh.issuer.stop('SIGKILL');
  await eventually(async () => {
    const [workload, operator] = [identity.metrics(), await scrape(operatorOps)];
    const lifeLeft =
      valueOf(workload, 'keybound_svid_expiry_seconds') / valueOf(workload, 'keybound_svid_service_seconds');
    expect(lifeLeft).toBeLessThan(0.25);
    expect(valueOf(workload, 'keybound_svid_renewal_failures_total')).toBeGreaterThan(0);
    expect(valueOf(workload, 'keybound_feed_age_seconds')).toBeGreaterThan(11);
    expect(valueOf(operator, 'keybound_operator_secrets_overdue')).toBe(1);
  }, 60_000);
});
