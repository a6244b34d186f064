import { hash, pbkdf2Sync, type X509Certificate } from 'node:crypto';
import type { Credential } from '@keybound/spiffe';

/** A Secret's files, in base64. */
export type SecretData = Readonly<Partial<Record<string, string>>>;

/** Shows that the stores are the operator's, and were made from these PEM files with this password. */
export const SEAL_ANNOTATION = 'keybound.dev/keystores';
export const STORE_FILES = ['keystore.p12', 'truststore.p12'] as const;
// No fewer than the stores have, so that the seal is no quicker way to guess the password.
const SEAL_ITERATIONS = 2048;

export interface StoresView {
  readonly seal: string;
  /** It depends on the stores' random salts, so whoever sees only a Secret's metadata can test no guess. */
  readonly contentsDigest: string;
}

export async function storeFiles(
  credential: Credential,
  roots: readonly X509Certificate[],
  password: string,
): Promise<Record<(typeof STORE_FILES)[number], string>> {
  // Only an operator that is asked for stores pays for loading the library.
  const { keyStoreOf, trustStoreOf } = await import('./pkcs12.js');
  return {
    'keystore.p12': (await keyStoreOf(credential, password)).toString('base64'),
    'truststore.p12': (await trustStoreOf(roots, password)).toString('base64'),
  };
}

export function viewStores(seal: string | undefined, data: SecretData): StoresView | undefined {
  return seal === undefined ? undefined : { seal, contentsDigest: contentsDigestOf(data) };
}

export function sealOf(data: SecretData, password: string): string {
  return derive(contentsDigestOf(data), password);
}

export function isSealedWith({ seal, contentsDigest }: StoresView, password: string): boolean {
  return seal === derive(contentsDigest, password);
}

function contentsDigestOf(data: SecretData): string {
  return hash('sha256', ['tls.crt', 'ca.crt', ...STORE_FILES].map((file) => data[file]).join());
}

function derive(contentsDigest: string, password: string): string {
  return pbkdf2Sync(password, contentsDigest, SEAL_ITERATIONS, 16, 'sha256').toString('hex');
}
