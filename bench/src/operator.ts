import { setTimeout } from 'node:timers/promises';
import { workloadIdentity, type TestProcess } from '@keybound/testing';
import { TestMesh } from '@keybound/testing/cluster';
import { residentMegabytes } from './processes.js';
import { count, milliseconds, percentile, type Row } from './report.js';

const NAMESPACES = 20;
const IDLE_MS = 70_000;
const OUR_WRITES =
  /^apiserver_request_total.*resource="(secrets|configmaps|events|workloadidentities)".*verb="(POST|PUT|PATCH|DELETE)".* (\S+)$/gm;

/** etcd (flushing to disk), the API server, the issuer, the operator and this program share the machine. */
export async function measure(): Promise<Row[]> {
  return [...(await withIdentities(1000, true)), ...(await withIdentities(10_000, false))];
}

async function withIdentities(total: number, andAfter: boolean): Promise<Row[]> {
  const mesh = await TestMesh.start({ fsync: true });
  try {
    const operator = await mesh.startOperator();
    await operator.logged('became leader');
    mesh.issuer.process.discardOutput();
    const rows = [await untilReady(mesh, operator, total)];
    return andAfter ? [...rows, await oneAtATime(mesh), await whenIdle(mesh)] : rows;
  } finally {
    await mesh.stop();
  }
}

// The clock starts at the first create, so the time includes that of creating them.
async function untilReady(mesh: TestMesh, operator: TestProcess, total: number): Promise<Row> {
  const identities = Array.from({ length: total }, (_, n) =>
    workloadIdentity(`team${n % NAMESPACES}/app${n}`, { secretName: `app${n}` }),
  );
  await mesh.cluster.createNamespaces(...Array.from({ length: NAMESPACES }, (_, n) => `team${n}`));
  let peak = 0;
  const sampler = setInterval(() => (peak = Math.max(peak, residentMegabytes(operator.pid))), 1000);
  const start = performance.now();
  await Promise.all([0, 1, 2, 3].map((lane) => mesh.create(...identities.filter((_, n) => n % 4 === lane))));
  // Listing thousands is itself a load, so it waits for the last few first.
  for (const identity of identities.slice(-16)) await mesh.settled(identity, undefined, 900_000);
  let elapsed = performance.now() - start;
  while ((await countReady(mesh)) < total) {
    if ((elapsed = performance.now() - start) > 900_000) throw new Error('the identities did not all become Ready');
  }
  clearInterval(sampler);
  return {
    work: `${count(total)} identities with Secrets, until all are Ready`,
    result: `${(elapsed / 1000).toFixed(1)} s`,
    'peak memory': `${count(peak)} MB`,
  };
}

async function countReady(mesh: TestMesh): Promise<number> {
  type List = { items: { status?: { conditions?: { status: string }[] } }[] };
  const { items } = await mesh.cluster.request<List>('GET', mesh.pathOf({ kind: 'WorkloadIdentity', metadata: {} }));
  return items.filter(({ status }) => status?.conditions?.[0]?.status === 'True').length;
}

async function oneAtATime(mesh: TestMesh): Promise<Row> {
  const times: number[] = [];
  while (times.length < 50) {
    const identity = workloadIdentity(`team0/single${times.length}`, { secretName: `single${times.length}` });
    const start = performance.now();
    await mesh.create(identity);
    await mesh.settled(identity);
    times.push(performance.now() - start);
  }
  return {
    work: 'one more, from create to Ready',
    result: `${milliseconds(percentile(times, 0.5))}; at worst ${milliseconds(Math.max(...times))}`,
  };
}

async function whenIdle(mesh: TestMesh): Promise<Row> {
  const writes = async () => {
    const { stdout } = await mesh.cluster.kubectl(['get', '--raw', '/metrics']);
    return [...stdout.matchAll(OUR_WRITES)].reduce((sum, match) => sum + Number(match[3]), 0);
  };
  await setTimeout(2000);
  const before = await writes();
  if (before === 0) throw new Error("the API server's write counters were not found");
  await setTimeout(IDLE_MS);
  return {
    work: `writes in ${IDLE_MS / 1000} idle seconds, apart from the Lease`,
    result: count((await writes()) - before),
  };
}
