import { X509Certificate, type KeyObject } from 'node:crypto';
import { createIntermediate, createRoot, generateKeyPair, type CertificateAuthority } from '@keybound/pki';
import { certificatesToPem, readCertificateFields, type TrustDomain } from '@keybound/spiffe';
import { calculateJwkThumbprint } from 'jose';
import type { KeyRow } from '../storage/tables.js';
import { find, signsJwts, type Purpose } from './key-lifecycle.js';
import type { KeyVault } from './key-vault.js';
import type { StoredKey } from './stored-keys.js';
import type { Ca } from './supplied/supplied-ca.js';

interface KeyRequest {
  readonly trustDomain: TrustDomain;
  readonly now: number;
  readonly notAfter: number;
}

interface Signers {
  readonly keys: readonly StoredKey[];
  readonly vault: KeyVault;
  readonly supplied: Ca | undefined;
}

type NewKey = Pick<KeyRow, 'id' | 'parentId' | 'publicPem' | 'expiresAt'> & {
  /** Absent for the user's own CA, whose key stays where the user keeps it. */
  readonly privateKey?: KeyObject;
};

/** Generates a key, and for a CA its certificate. An intermediate is signed by the active root. */
export async function newKey(purpose: Purpose, request: KeyRequest, signers: Signers): Promise<NewKey> {
  if (signsJwts(purpose)) return newJwtKey(request);
  if (purpose === 'intermediate') return newIntermediate(request, signers);
  if (!signers.supplied) return describe(await createRoot(request), null);
  const { id, chain, expiresAt } = signers.supplied;
  return { id, parentId: null, publicPem: certificatesToPem(chain), expiresAt };
}

async function newIntermediate(request: KeyRequest, { keys, vault, supplied }: Signers): Promise<NewKey> {
  const root = find(keys, 'root', 'active');
  if (!root) throw new Error('there is no active root to sign an intermediate');
  const privateKey = root.id === supplied?.id ? supplied.privateKey : vault.unseal(root);
  const parent = { certificate: new X509Certificate(root.publicPem), privateKey };
  const notAfter = Math.min(request.notAfter, root.expiresAt);
  return describe(await createIntermediate(parent, { ...request, notAfter }), root.id);
}

async function newJwtKey({ notAfter }: KeyRequest): Promise<NewKey> {
  const { publicKey, privateKey } = await generateKeyPair();
  const publicPem = publicKey.export({ format: 'pem', type: 'spki' }).toString();
  return { id: await calculateJwkThumbprint(publicKey), parentId: null, publicPem, expiresAt: notAfter, privateKey };
}

function describe({ certificate, privateKey }: CertificateAuthority, parentId: string | null): NewKey {
  const expiresAt = readCertificateFields(certificate).notAfter;
  return {
    id: certificate.serialNumber.toLowerCase(),
    parentId,
    publicPem: certificate.toString(),
    expiresAt,
    privateKey,
  };
}
