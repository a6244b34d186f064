import type { KeyObject, X509Certificate } from 'node:crypto';
import { MAX_CHAIN_LENGTH, readCaFields, readCertificateFields } from '@keybound/spiffe';
import { isSupportedKey, SUPPORTED_KEYS } from './keys.js';

/** A CA cannot be used. The message says why, and what to do. */
export class CaError extends Error {
  override readonly name = 'CaError';
}

/** A CA's certificate, then each one above it, up to and including the root. */
export type CaChain = readonly [X509Certificate, ...X509Certificate[]];

// An SVID's chain also holds the leaf and the issuer's intermediate.
const MAX_CAS = MAX_CHAIN_LENGTH - 2;
const MAX_CANDIDATES = 256;
const KEY_CERT_SIGN = 0x04;
const TLS_USAGES = ['1.3.6.1.5.5.7.3.1', '1.3.6.1.5.5.7.3.2'];

/**
 * Finds a CA's chain among certificates in any order. The CA is the one that `privateKey` belongs to or, without a
 * key, the one that signed none of the others. Of several copies of a certificate, the one that ends last counts.
 */
export function assembleChain(certificates: readonly X509Certificate[], privateKey?: KeyObject): CaChain {
  if (certificates.length > MAX_CANDIDATES) throw new CaError(`there are more than ${MAX_CANDIDATES} certificates`);
  const pool = certificates.toSorted((a, b) => Date.parse(b.validTo) - Date.parse(a.validTo));
  const isLowest = (ca: X509Certificate) =>
    !pool.some((other) => !other.publicKey.equals(ca.publicKey) && isSignedBy(other, ca));
  const [ca, ...others] = pool.filter((each) => (privateKey ? each.checkPrivateKey(privateKey) : isLowest(each)));
  if (!ca) throw new CaError('the private key belongs to none of the certificates');
  if (others.some(({ publicKey }) => !publicKey.equals(ca.publicKey))) {
    throw new CaError('the certificates are of more than one chain; give only the CA and those above it');
  }
  const chain: [X509Certificate, ...X509Certificate[]] = [ca];
  for (let top = ca; !isSignedBy(top, top); chain.push(top)) {
    if (chain.length === MAX_CAS) throw new CaError(`the chain has more than ${MAX_CAS} certificates`);
    top = parentOf(top, pool);
  }
  return chain;
}

/** Throws unless the chain is valid now, and allows one more CA below it that signs TLS certificates. */
export function checkChain(chain: CaChain, now: number): void {
  if (!isSupportedKey(chain[0].publicKey))
    throw new CaError(`the key of ${nameOf(chain[0])} must be ${SUPPORTED_KEYS}`);
  for (const [index, certificate] of chain.entries()) {
    const unfit = (cause: string) => new CaError(`${nameOf(certificate)} ${cause}`);
    const { isCa, keyUsage, notBefore, notAfter } = readCertificateFields(certificate);
    if (now >= notAfter) throw unfit(`expired at ${new Date(notAfter).toISOString()}; renew it`);
    if (now < notBefore) throw unfit(`is not valid until ${new Date(notBefore).toISOString()}; check the clocks`);
    if (!isCa) throw unfit('is not a CA certificate; it needs the basic constraint CA:TRUE');
    if (keyUsage && !(keyUsage.bits & KEY_CERT_SIGN)) throw unfit('lacks the key usage keyCertSign');
    // Node calls the extended key usage `keyUsage`.
    const extended = certificate.keyUsage as readonly string[] | undefined;
    if (extended && !TLS_USAGES.every((usage) => extended.includes(usage))) {
      throw unfit('has an extended key usage that lacks serverAuth or clientAuth');
    }
    const { pathLength } = readCaFields(certificate);
    if (pathLength <= index) {
      throw unfit(`has pathlen:${pathLength}, and needs ${index + 1} or more to allow for the issuer's intermediate`);
    }
  }
}

function parentOf(certificate: X509Certificate, pool: readonly X509Certificate[]): X509Certificate {
  const parents = pool.filter((other) => isSignedBy(certificate, other));
  // A root may be there cross-signed too, by a CA that is not.
  const parent = parents.find((other) => isSignedBy(other, other)) ?? parents[0];
  if (parent) return parent;
  const missing = quoted(certificate.issuer);
  throw new CaError(`the chain stops at ${nameOf(certificate)}; add ${missing}, and any above it up to the root`);
}

// Not `checkIssued`, which would report a parent with the wrong key usage as missing.
function isSignedBy(certificate: X509Certificate, parent: X509Certificate): boolean {
  return certificate.issuer === parent.subject && certificate.verify(parent.publicKey);
}

export function nameOf({ subject }: X509Certificate): string {
  return quoted(subject);
}

// Node has no text for an empty name.
function quoted(name: string | undefined): string {
  return JSON.stringify((name ?? '').replaceAll('\n', ', '));
}
