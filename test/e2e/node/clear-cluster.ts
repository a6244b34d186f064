// Runs before each file. Ours get a new node, but a user's cluster still has what the last file installed.
import { TestCluster } from '@keybound/testing/cluster';
import { beforeAll } from 'vitest';
import { follow } from './manual.js';

beforeAll(async () => {
  if (!TestCluster.external) return;
  const cluster = await TestCluster.withNode();
  await cluster.shell(
    `kubectl get namespaces --output=name | sed -n '/^namespace.example-/p' | xargs -r kubectl delete`,
  );
  await follow(cluster, 'kubernetes.md', 'Purge');
  await cluster.stop();
});
