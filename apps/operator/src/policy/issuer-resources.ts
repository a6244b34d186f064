import { keyOfObject, nameOfKey } from '@keybound/kubernetes';
import { ClusterServiceService as Cluster } from '@keybound/protocol';
import { accountOfDerivedName, type KindName, type Resource } from '@keybound/resources';
import type { IssuerLink } from '../issuer/issuer-link.js';

/** The cluster's resources as the issuer holds them. */
export async function* resourcesAt(issuer: IssuerLink): AsyncGenerator<{ kind: KindName; key: string; json: string }> {
  let pageToken = '';
  do {
    const page = await issuer.call(Cluster.listClusterResources, { pageToken });
    for (const json of page.resourcesJson) {
      const { kind, metadata } = JSON.parse(json) as Resource;
      yield { kind, key: keyOfObject(metadata), json };
    }
    pageToken = page.nextPageToken;
  } while (pageToken !== '');
}

/** The account of a derived identity's key. */
export function accountOf(key: string): string | undefined {
  const { namespace, name } = nameOfKey(key);
  const account = accountOfDerivedName(name);
  return account === undefined ? undefined : keyOfObject({ namespace, name: account });
}
