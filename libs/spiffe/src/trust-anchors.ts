import type { X509Certificate } from 'node:crypto';
import { encode, Tag } from './der.js';

const SERVER_AUTH = encode(Tag.oid, Buffer.from('2b06010505070301', 'hex'));
const CLIENT_AUTH = encode(Tag.oid, Buffer.from('2b06010505070302', 'hex'));
// What `openssl x509 -addtrust serverAuth -addtrust clientAuth` appends to a certificate.
const TRUSTED_FOR_TLS = encode(Tag.sequence, encode(Tag.sequence, SERVER_AUTH, CLIENT_AUTH));

/**
 * The `ca` of a TLS context in which each of these CAs ends a chain, whether or not it is self-signed.
 *
 * OpenSSL stops at an issuing CA only if that is marked as trusted. Node's `allowPartialTrustChain` would do the same,
 * but a server's `setSecureContext` does not pass it on.
 */
export function trustAnchorsToPem(anchors: readonly X509Certificate[]): string {
  const issuing: X509Certificate[] = [];
  let pem = '';
  for (const anchor of anchors) {
    if (!anchor.ca || anchor.checkIssued(anchor)) pem += anchor.toString();
    else if (!closesCircle(anchor, issuing)) {
      issuing.push(anchor);
      pem += trustedPem(anchor);
    }
  }
  return pem;
}

/** A name as OpenSSL compares it, without regard to case or spacing. Node escapes some spacing, and omits an empty name. */
export function comparableName(name: string | undefined): string {
  return (name ?? '').replace(/\\0[9A-D]|[\s\\]/g, '').toLowerCase();
}

// Node's `getPeerCertificate` follows issuers through the pool until one is self-signed. Given two CAs that have signed
// each other, it would go round until the process ran out of memory.
function closesCircle(anchor: X509Certificate, others: readonly X509Certificate[]): boolean {
  const reached = new Set([anchor]);
  for (const child of reached) {
    if (child !== anchor && isNamedBy(anchor, child)) return true;
    for (const other of others) if (isNamedBy(other, child)) reached.add(other);
  }
  return false;
}

function isNamedBy(parent: X509Certificate, child: X509Certificate): boolean {
  return comparableName(parent.subject) === comparableName(child.issuer);
}

function trustedPem({ raw }: X509Certificate): string {
  const lines = Buffer.concat([raw, TRUSTED_FOR_TLS])
    .toString('base64')
    .replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN TRUSTED CERTIFICATE-----\n${lines}-----END TRUSTED CERTIFICATE-----\n`;
}
