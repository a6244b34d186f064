import { statSync } from 'node:fs';
import { join } from 'node:path';
import { StartError } from '@keybound/daemon';
import type { ClusterApi } from '../kubernetes/cluster-api.js';
import type { IssuerSettings } from '../settings.js';

/** What shows that an empty store has held an authority. */
export interface Traces {
  /** Which store it is, as in "SQLite in /data". */
  readonly store: string;
  /** This process has read keys from it. */
  readonly hadKeys: boolean;
  /** The path of bundle.pem, if there is one. */
  readonly file: string | undefined;
  /** The objects of the cluster that hold roots, as in "the ConfigMap a/b". */
  readonly objects: readonly string[];
}

export function bundlePath(dataDir: string): string {
  return join(dataDir, 'bundle.pem');
}

/**
 * Why no authority may be created in an empty store. A new one would replace the roots that workloads trust, and forget
 * every ban. Deleting the published roots is the way to ask for one: unlike a setting, it cannot be left on for the next loss.
 */
export function whyNoNewAuthority({ store, hadKeys, file, objects }: Traces): string | undefined {
  if (hadKeys) return 'the database has been emptied while this issuer ran; stop every issuer, and restore a backup';
  const places = [...objects, ...(file === undefined ? [] : [file])].join(' and ');
  if (!places) return undefined;
  const [stop, page] = objects.length > 0 ? ['stop the operator, ', 'kubernetes-recovery'] : ['', 'operations'];
  return (
    `the database is empty, but an authority's roots are published in ${places}; nothing was changed. ` +
    `This issuer uses ${store}: if the authority is stored elsewhere, correct that setting. Otherwise restore a backup ` +
    'with "keybound restore", or ask for a new authority, which no workload trusts and which ' +
    `knows of no revocation: ${stop}delete ${places}, and start again. The steps are in docs/${page}.md`
  );
}

/** Call it under the authority's lock. A replica publishes only what it has committed, so a first start cannot race. */
export async function refuseLostStore(
  { dataDir, databaseUrl, bundleConfigMap }: IssuerSettings,
  cluster: ClusterApi,
  hadKeys: boolean,
): Promise<void> {
  const path = bundlePath(dataDir);
  const found = statSync(path, { throwIfNoEntry: false });
  const file = found?.isFile() && found.size > 0 ? path : undefined;
  const objects = bundleConfigMap && !hadKeys ? await cluster.publishedBundles(bundleConfigMap) : [];
  const store = databaseUrl ? 'the PostgreSQL database of --database-url' : `SQLite in ${dataDir}`;
  const problem = whyNoNewAuthority({ store, hadKeys, file, objects });
  if (problem) throw new StartError(problem);
}
