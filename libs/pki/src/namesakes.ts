import type { X509Certificate } from 'node:crypto';
import { comparableName, readCaFields, readCertificateFields } from '@keybound/spiffe';
import type { CaChain } from './ca-chain.js';

/**
 * Whether a peer that trusts `root` could take it for a CA of `chain`, though it has another key. OpenSSL picks a parent
 * by name and key identifier, and does not try a second once the signature has failed.
 */
export function isMistakenFor(root: X509Certificate, chain: CaChain): boolean {
  return chain.some((ca, index) => {
    if (!haveSameName(ca, root) || ca.publicKey.equals(root.publicKey)) return false;
    const child = chain[index - 1];
    // What Keybound puts below a CA repeats that CA's own identifier.
    const wanted = child ? readCaFields(child).authorityKeyId : readCertificateFields(ca).subjectKeyId;
    const offered = readCertificateFields(root).subjectKeyId;
    return !wanted || !offered || wanted.equals(offered);
  });
}

export function haveSameName(a: X509Certificate, b: X509Certificate): boolean {
  return comparableName(a.subject) === comparableName(b.subject);
}
