import type { X509Certificate } from 'node:crypto';
import { domainsOf, readCaFields } from './ca-fields.js';
import { Tag } from './der.js';
import type { TrustDomain } from './spiffe-id.js';

// serverAuth, clientAuth and anyExtendedKeyUsage.
const TLS_USAGES = ['1.3.6.1.5.5.7.3.1', '1.3.6.1.5.5.7.3.2', '2.5.29.37.0'];

/**
 * Whether the CAs above a leaf, lowest first, may vouch for an ID of `trustDomain`.
 *
 * OpenSSL checks these limits too, but only up to the first certificate that is in its pool. Another domain that has a
 * constrained CA under our root could publish a CA of its own below that one, and OpenSSL would never see the constraint.
 */
export function mayVouchFor(authorities: readonly X509Certificate[], trustDomain: TrustDomain): boolean {
  return authorities.every(
    (ca, index) => permitsDomain(ca, trustDomain) && permitsTls(ca) && permitsBelow(ca, authorities.slice(0, index)),
  );
}

// RFC 5280 section 4.2.1.10: a URI constraint names one host or, after a dot, every host under a domain.
function permitsDomain(ca: X509Certificate, { name }: TrustDomain): boolean {
  const { permitted, excluded } = readCaFields(ca);
  const covers = (base: string) => (base.startsWith('.') ? name.endsWith(base) : name === base);
  const allowed = domainsOf(permitted, Tag.uri);
  return (allowed.length === 0 || allowed.some(covers)) && !domainsOf(excluded, Tag.uri).some(covers);
}

function permitsTls(ca: X509Certificate): boolean {
  // Node calls the extended key usage `keyUsage`.
  const extended = ca.keyUsage as readonly string[] | undefined;
  return extended?.some((usage) => TLS_USAGES.includes(usage)) ?? true;
}

// RFC 5280 section 4.2.1.9: a CA that has its parent's name does not count.
function permitsBelow(ca: X509Certificate, below: readonly X509Certificate[]): boolean {
  return below.filter(({ subject, issuer }) => subject !== issuer).length <= readCaFields(ca).pathLength;
}
