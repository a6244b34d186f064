import { join } from 'node:path';
import { eventually } from '@keybound/testing';
import { TestCluster } from '@keybound/testing/cluster';
import { percentile, type Row } from './report.js';

const CHECKOUT = join(import.meta.dirname, '../..');
const REVOCATIONS = 5;

const INSTALL = `
  helm install keybound k8s/chart --namespace keybound-system --create-namespace --set trustDomain=example.org --wait
  kubectl apply -k k8s/example
  kubectl -n example-shop rollout status deployment --timeout=3m`;

/** Runs beside the example's caller that mounts a Secret. It logs the first served call of each certificate. */
const WATCHER = `
  import { loadIdentity } from '@keybound/sdk';
  const identity = await loadIdentity();
  const call = identity.fetch('spiffe://example.org/ns/example-billing/sa/invoices');
  for (let last, count = 0; count < 12000; count++) {
    const { serial } = identity.svid;
    const served = await call('https://invoices.example-billing.svc:9443/invoices').then(
      (response) => response.text().then(() => response.ok), () => false);
    if (served && serial !== last) console.log(JSON.stringify({ serial: (last = serial), at: Date.now() }));
    await new Promise((resolve) => setTimeout(resolve, 50));
  }`;

interface FirstCall {
  readonly serial: string;
  readonly at: number;
}

/** The node, with its images already loaded, and this program share the machine. */
export async function measure(): Promise<Row[]> {
  const cluster = await TestCluster.withNode();
  try {
    const start = performance.now();
    await cluster.shell(INSTALL, { cwd: CHECKOUT });
    const installed = performance.now() - start;
    const times = await revocations(cluster);
    return [
      { work: 'from helm install until each kind of pod has been served', result: seconds(installed) },
      {
        work: "from revoking a Secret's certificate until its pod is served with the next",
        result: `${seconds(percentile(times, 0.5))}, at worst ${seconds(percentile(times, 1))}`,
      },
    ];
  } finally {
    await cluster.stop();
  }
}

async function revocations(cluster: TestCluster): Promise<number[]> {
  const command = ['node', '--input-type=module', '--eval', WATCHER];
  const container = { name: 'reports', command, workingDir: '/opt/keybound', readinessProbe: null };
  const patch = JSON.stringify({ spec: { template: { spec: { containers: [container] } } } });
  await cluster.kubectl(['-n', 'example-shop', 'patch', 'deployment/reports', '--patch', patch]);

  const callAfter = (serial?: string) =>
    eventually(async () => {
      const pods = '/api/v1/namespaces/example-shop/pods';
      type Pods = { items: { metadata: { name: string } }[] };
      const { items } = await cluster.request<Pods>('GET', `${pods}?labelSelector=app=reports`);
      const log = `${pods}/${items[0]?.metadata.name ?? ''}/log?tailLines=1`;
      const call = JSON.parse(await cluster.request<string>('GET', log)) as Partial<FirstCall>;
      if (!call.serial || !call.at || call.serial === serial) throw new Error('no call with a new certificate');
      return { serial: call.serial, at: call.at };
    }, 180_000);

  const times: number[] = [];
  let call = await callAfter();
  while (times.length < REVOCATIONS) {
    const start = Date.now();
    await cluster.shell(`kubectl -n keybound-system exec keybound-issuer-0 -- keybound revoke --serial ${call.serial}`);
    call = await callAfter(call.serial);
    times.push(call.at - start);
  }
  return times;
}

function seconds(milliseconds: number): string {
  return `${(milliseconds / 1000).toFixed(1)} s`;
}
