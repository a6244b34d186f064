import { clusterBinaries, nodeParts, TestCluster } from '@keybound/testing/cluster';

/** Runs before any test file, because a first build takes longer than a test may. */
export async function setup() {
  clusterBinaries();
  if (!TestCluster.external) await nodeParts({ images: ['released'] });
}
