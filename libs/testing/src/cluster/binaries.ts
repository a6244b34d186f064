import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

const BUILD_SCRIPT = join(import.meta.dirname, '../../../../test/cluster/build.sh');

let folder: string | undefined;

/** The folder that holds `etcd`, the programs of Kubernetes and `helm`, which are built if they are not cached. */
export function clusterBinaries(): string {
  folder ??= execFileSync('bash', [BUILD_SCRIPT], { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] }).trim();
  return folder;
}
