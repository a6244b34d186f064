import { API_VERSION, type Resource } from '@keybound/resources';
import { In, Not, type EntityManager } from 'typeorm';
import { inChunks } from '../storage/database.js';
import { loginTable } from '../storage/login-table.js';
import type { Revocation } from './revocation-index.js';
import { shortHash } from './short-hash.js';
import { LONGEST_TOKEN_MS } from './token-horizon.js';

export function nameOfGrantRevocation(grant: string): string {
  return `grant-${shortHash(grant)}`;
}

/**
 * Deletes all that login holds of the users and grants that these resources revoke, so that deleting a Revocation
 * revives nothing. It runs in the commit that stores or deletes one; the second time catches a sign-in that crossed
 * the first.
 * @returns A Revocation for each grant of those users, which keeps its access tokens out once the ban is lifted.
 */
export async function endLogins(
  manager: EntityManager,
  resources: readonly Resource[],
  now: number,
): Promise<Revocation[]> {
  const specs = resources.flatMap((resource) => (resource.kind === 'Revocation' ? resource.spec : []));
  const ended = new Map<string, number>();
  for (const users of inChunks(specs.flatMap(({ user }) => user ?? []))) {
    const where = { subject: In(users), model: 'Grant' };
    for (const { grantId, expiresAt } of await manager.find(loginTable, { where })) {
      if (grantId !== null) ended.set(grantId, expiresAt);
    }
    await manager.delete(loginTable, { ...where, model: Not('Grant') });
  }
  for (const grants of inChunks([...specs.flatMap(({ grant }) => grant ?? []), ...ended.keys()])) {
    await manager.delete(loginTable, { grantId: In(grants) });
  }
  // No token outlives its grant.
  return Array.from(ended, ([grant, expiresAt]) => ({
    apiVersion: API_VERSION,
    kind: 'Revocation',
    metadata: { name: nameOfGrantRevocation(grant), namespace: '' },
    spec: { grant, expiresAt: new Date(Math.min(expiresAt, now + LONGEST_TOKEN_MS)).toISOString() },
  }));
}
