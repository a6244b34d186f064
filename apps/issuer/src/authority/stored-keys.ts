import { BACKDATE_MS } from '@keybound/pki';
import { readCertificateFields } from '@keybound/spiffe';
import type { EntityManager } from 'typeorm';
import { issuanceTable, keyTable, type KeyRow } from '../storage/tables.js';
import { signsJwts, type KeyState } from './key-lifecycle.js';
import { storedChainOf } from './supplied/stored-chain.js';

export type StoredKey = KeyRow & KeyState;

/** @param known An earlier result, which spares parsing the same certificates again. */
export async function loadKeys(manager: EntityManager, known: readonly StoredKey[] = []): Promise<StoredKey[]> {
  const keys: StoredKey[] = [];
  for (const key of await manager.find(keyTable, { order: { expiresAt: 'ASC', id: 'ASC' } })) {
    const hasStopped = key.purpose === 'intermediate' && key.state !== 'active';
    const last = hasStopped ? await manager.maximum(issuanceTable, 'expiresAt', { signerId: key.id }) : null;
    const notBefore = signsJwts(key.purpose)
      ? startOfJwtKey(key)
      : (known.find(({ id }) => id === key.id)?.notBefore ?? startOfCa(key));
    keys.push({ ...key, notBefore, isSealed: key.sealedKey !== null, inUseUntil: last ?? 0 });
  }
  return keys;
}

// It has no certificate. Once it has retired, `since` no longer tells when it began to sign.
function startOfJwtKey({ state, since }: KeyRow): number {
  return state === 'retiring' ? 0 : since - BACKDATE_MS;
}

function startOfCa(key: KeyRow): number {
  return Math.max(...storedChainOf(key).map((certificate) => readCertificateFields(certificate).notBefore));
}
