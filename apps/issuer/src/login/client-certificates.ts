import type { X509Certificate } from 'node:crypto';
import { Refusal } from '../refusal.js';

const CLIENT_AUTH = '1.3.6.1.5.5.7.3.2';
const CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];
// FAPI 2.0 section 5.4.1.
const MIN_RSA_BITS = 2048;

/** Holds for every certificate, whether it authenticates a client or only has a token bound to it. */
export function requireUsable(certificate: X509Certificate, now: number): void {
  if (!isInDate(certificate, now))
    throw new Refusal('unauthenticated', 'the client certificate has expired, or is not valid yet');
  const { asymmetricKeyType: type = '', asymmetricKeyDetails: details = {} } = certificate.publicKey;
  if (type === 'ed25519' || CURVES.includes(details.namedCurve ?? '')) return;
  if (type.startsWith('rsa') && (details.modulusLength ?? 0) >= MIN_RSA_BITS) return;
  const keys = `P-256, P-384, P-521, Ed25519, or RSA of at least ${MIN_RSA_BITS} bits`;
  throw new Refusal('unauthenticated', `the client certificate's key must be ${keys}`);
}

/**
 * RFC 8705 section 2.1. No path is built from what the client sent, and the handshake's verdict is not asked for: it
 * trusts no client's CA. One of this client's own must have signed the certificate itself, and that one is returned.
 */
export function signerOf(
  certificate: X509Certificate,
  authorities: readonly X509Certificate[],
  now: number,
): X509Certificate | undefined {
  // Node gives the extended key usages under this name, and nothing if there is no such extension.
  const usages = certificate.keyUsage as readonly string[] | undefined;
  if (certificate.ca || usages?.includes(CLIENT_AUTH) === false) return undefined;
  return authorities.find((ca) => isInDate(ca, now) && certificate.checkIssued(ca) && certificate.verify(ca.publicKey));
}

/** As RFC 4514 writes it. Node has already escaped each value, line breaks and plus signs included. */
export function subjectOf({ subject }: { readonly subject: string | undefined }): string {
  const names = (subject ?? '').split('\n').map((name) => name.split(' + ').reverse().join('+'));
  return names.reverse().join(',');
}

function isInDate({ validFrom, validTo }: X509Certificate, now: number): boolean {
  return Date.parse(validFrom) <= now && now < Date.parse(validTo);
}
