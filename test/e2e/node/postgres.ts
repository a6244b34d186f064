import { randomUUID } from 'node:crypto';
import type { TestCluster } from '@keybound/testing/cluster';

const NAMESPACE = 'example-database';

/** Runs an empty PostgreSQL in a pod, and returns its URL. The node needs `images: ['postgres']`. */
export async function startPostgres(cluster: TestCluster): Promise<string> {
  const password = randomUUID();
  const metadata = { name: 'postgres', namespace: NAMESPACE, labels: { app: 'postgres' } };
  const script = `
    initdb --pgdata=/tmp/data --username=keybound --pwfile=<(echo ${password}) --auth=scram-sha-256 --no-sync
    echo 'host all all all scram-sha-256' >>/tmp/data/pg_hba.conf
    exec postgres -D /tmp/data -h '*' -k /tmp`;
  const container = {
    name: 'postgres',
    image: 'postgres:15',
    command: ['bash', '-ec', script],
    securityContext: { runAsUser: 999, runAsGroup: 999 },
    readinessProbe: { tcpSocket: { port: 5432 }, periodSeconds: 1, failureThreshold: 60 },
  };
  await cluster.createNamespaces(NAMESPACE);
  await cluster.apply(
    { apiVersion: 'v1', kind: 'ServiceAccount', metadata },
    {
      apiVersion: 'v1',
      kind: 'Pod',
      metadata,
      spec: { serviceAccountName: 'postgres', terminationGracePeriodSeconds: 1, containers: [container] },
    },
    { apiVersion: 'v1', kind: 'Service', metadata, spec: { selector: metadata.labels, ports: [{ port: 5432 }] } },
  );
  await cluster.shell(`kubectl --namespace ${NAMESPACE} wait --for=condition=Ready pod/postgres --timeout=3m`);
  return `postgres://keybound:${password}@postgres.${NAMESPACE}.svc/postgres`;
}
