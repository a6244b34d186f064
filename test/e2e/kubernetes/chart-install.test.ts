// What a real API server makes of the chart. test/e2e/node runs its pods.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { CHART, EVERYTHING, helm, POSTGRES, ROOT, valuesFile } from './chart-support.js';

const FIRST_RELEASE = '26c0bd8b110df1e4b8bcc26a90217bae2ca2f8e3';

// The other files install with kubectl into a user's own cluster, and Helm takes over nothing unasked.
describe.skipIf(TestCluster.external)('on an API server', () => {
  let cluster: TestCluster;
  beforeAll(async () => {
    cluster = await TestCluster.start();
  });
  afterAll(() => cluster.stop());

  const run = (...args: string[]) => helm(['--namespace=keybound-system', ...args], cluster.kubeconfig);
  const install = (values: object, chart = CHART) =>
    run('upgrade', '--install', '--create-namespace', 'keybound', chart, valuesFile(values));
  const refusal = (message: string) => ({ status: 1, stderr: expect.stringContaining(message) });
  const accepted = { status: 0, stderr: '' };

  test('an install that names no namespace is refused', async () => {
    const outcome = await helm(['install', 'keybound', CHART, valuesFile({})], cluster.kubeconfig);
    expect(outcome).toMatchObject(refusal('must be keybound-system, not default'));
  });

  test('monitoring is refused without the Prometheus operator', async () => {
    expect(await install(EVERYTHING)).toMatchObject(refusal('monitoring.podMonitor.enabled needs the Prometheus'));
  });

  test('every value at once is accepted, with no warning from the restricted Pod Security level', async () => {
    await cluster.createNamespaces('keybound-system');
    await cluster.kubectl(['label', 'namespace/keybound-system', 'pod-security.kubernetes.io/warn=restricted']);
    const outcome = await install({ ...EVERYTHING, monitoring: { dashboard: { enabled: true } } });
    expect(outcome).toMatchObject({
      ...accepted,
      stdout: expect.stringContaining('https://login.example.org/login/callback'),
    });
    const { spec } = await cluster.get('service/keybound-https', '--namespace=keybound-system');
    expect(spec).toMatchObject({ type: 'LoadBalancer', ports: [{ port: 443, targetPort: 'https' }] });
    expect(await run('uninstall', 'keybound')).toMatchObject({ status: 0 });
  });

  test('an upgrade brings the CRDs up to date', async () => {
    const older = scratchFolder();
    cpSync(CHART, older, { recursive: true });
    const crds = join(older, 'crds.json');
    writeFileSync(crds, readFileSync(crds, 'utf8').replace('["wid"]', '["older"]'));
    const shortNames = async () => (await cluster.get('crd/workloadidentities.keybound.dev')).spec.names.shortNames;
    expect(await install({}, older)).toMatchObject(accepted);
    expect(await shortNames()).toEqual(['older']);
    expect(await install({})).toMatchObject(accepted);
    expect(await shortNames()).toEqual(['wid']);
  });

  test.for([
    [POSTGRES, 'postgres.secretName: an upgrade cannot move'],
    [{ sqlite: { storageClassName: 'fast' } }, 'sqlite.storageClassName cannot be changed'],
    [{ sqlite: { size: '3Gi' } }, 'sqlite.size cannot be changed'],
  ])('an upgrade to %j is refused', async ([values, message]) => {
    expect(await install(values)).toMatchObject(refusal(message));
  });

  test('the trust domain can be corrected until the issuer has published a bundle', async () => {
    expect(await install({ trustDomain: 'example.com' })).toMatchObject(accepted);
    const bundle = ['configmap', 'keybound-issuer-bundle', '--namespace=keybound-system'];
    await cluster.kubectl(['create', ...bundle, '--from-literal=trust-domain=example.org']);
    const refused = refusal('trustDomain is example.org in this cluster');
    expect(await install({ trustDomain: 'example.com' })).toMatchObject(refused);
    expect(await install({})).toMatchObject(accepted);
  });

  test('an overlay of the first release, on PostgreSQL with login, upgrades what that release installed', async () => {
    expect(await run('uninstall', 'keybound')).toMatchObject({ status: 0 });
    await cluster.shell(
      `git -C "$ROOT" archive ${FIRST_RELEASE} k8s | tar --extract
       echo 'components: [../login]' >>k8s/ha/kustomization.yaml
       kubectl apply -k k8s/ha
       mv k8s released && cp -r "$ROOT/k8s" k8s
       sed s/0.1.0/0.2.0/ released/ha/kustomization.yaml >k8s/ha/kustomization.yaml
       kubectl apply -k k8s/ha`,
      { cwd: scratchFolder(), env: { ROOT } },
    );
    const { spec } = await cluster.get('statefulset/keybound-issuer', '--namespace=keybound-system');
    expect(spec).toMatchObject({ replicas: 3, template: { spec: { containers: [{ image: 'keybound:0.2.0' }] } } });
    expect(spec.template.spec.containers[0].env).toContainEqual({ name: 'KEYBOUND_LOGIN_LISTEN', value: ':8444' });
  });
});
