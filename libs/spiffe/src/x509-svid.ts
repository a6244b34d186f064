import { hash, X509Certificate, type KeyObject } from 'node:crypto';
import type { Bundle, BundleSource } from './bundle.js';
import { mayVouchFor } from './ca-limits.js';
import { readCertificateFields, type CertificateFields } from './certificate-fields.js';
import { parseDerCertificate } from './der-certificate.js';
import { isIssuedBy, parseIntermediate } from './intermediates.js';
import { SpiffeError } from './spiffe-error.js';
import { SpiffeId } from './spiffe-id.js';

export const MAX_CHAIN_LENGTH = 8;

const DIGITAL_SIGNATURE = 0x80;
const KEY_CERT_SIGN = 0x04;
const CRL_SIGN = 0x02;
const TLS_USAGES = ['1.3.6.1.5.5.7.3.1', '1.3.6.1.5.5.7.3.2'];
const EMPTY_NAME_BYTES = 2;

/** The root that a chain leads to, and the time during which every certificate on the way is valid. */
export interface TrustPath {
  readonly root: X509Certificate;
  readonly notBefore: number;
  readonly notAfter: number;
}

/** An SVID together with its private key. */
export interface Credential {
  readonly svid: X509Svid;
  readonly privateKey: KeyObject;
}

/** A well-formed X.509-SVID. Whether to trust it is a separate question: see {@link X509Svid.verify}. */
export class X509Svid {
  /** The `x5t#S256` of RFC 8705: it covers the whole certificate, so a renewal with the same key changes it. */
  readonly thumbprint: string;
  /** In lower-case hexadecimal. */
  readonly serial: string;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly dnsNames: readonly string[];
  private readonly paths = new WeakMap<Bundle, TrustPath>();

  private constructor(
    readonly id: SpiffeId,
    readonly leaf: X509Certificate,
    /** The leaf, then each intermediate. */
    readonly chain: readonly X509Certificate[],
    fields: CertificateFields,
  ) {
    this.thumbprint = thumbprintOf(leaf.raw);
    this.serial = leaf.serialNumber.toLowerCase();
    this.notBefore = fields.notBefore;
    this.notAfter = fields.notAfter;
    this.dnsNames = fields.dnsNames;
  }

  /** Takes a chain, leaf first, as certificates or as DER. */
  static parse(certificates: readonly (X509Certificate | Uint8Array)[]): X509Svid {
    if (certificates.length > MAX_CHAIN_LENGTH) throw notAnSvid(`its chain is longer than ${MAX_CHAIN_LENGTH}`);
    const chain = certificates.map(toCertificate);
    const [leaf] = chain;
    if (!leaf) throw new SpiffeError('no_certificate', 'no certificate was presented');
    const fields = readCertificateFields(leaf);
    checkUsage(leaf, fields);
    return new X509Svid(idOf(fields), leaf, chain, fields);
  }

  /**
   * Checks that the chain leads to a root of the ID's own trust domain and is valid at `now`. Signatures are checked
   * once for each bundle and the time on every call, so this is cheap enough to repeat for each request.
   */
  verify(bundles: BundleSource, now: number): TrustPath {
    const bundle = bundles.bundleFor(this.id.trustDomain);
    if (!bundle) throw new SpiffeError('untrusted', `there is no trust bundle for ${this.id.trustDomain}`);
    let path = this.paths.get(bundle);
    if (!path) this.paths.set(bundle, (path = this.findPath(bundle)));
    if (now >= path.notAfter) {
      throw new SpiffeError('expired', `the certificate of ${this.id} expired at ${isoTime(path.notAfter)}`);
    }
    if (now < path.notBefore) {
      const message = `the certificate of ${this.id} is not valid until ${isoTime(path.notBefore)}; check the clocks`;
      throw new SpiffeError('not_yet_valid', message);
    }
    return path;
  }

  private findPath(bundle: Bundle): TrustPath {
    let isForbidden = false;
    for (const [index, certificate] of this.chain.entries()) {
      // A root that was renewed with the same key can be in a bundle twice; the later one is the one to go by.
      const roots = bundle.roots.filter((root) => isIssuedBy(certificate, root));
      const [path] = roots
        .filter((root) => mayVouchFor([...this.chain.slice(1, index + 1), root], this.id.trustDomain))
        .map((root) => pathThrough(this.chain.slice(0, index + 1), root))
        .sort((a, b) => b.notAfter - a.notAfter);
      if (path) return path;
      isForbidden ||= roots.length > 0;
      const parent = this.chain[index + 1];
      if (!parent || !isIssuedBy(certificate, parent)) break;
    }
    const reason = isForbidden
      ? 'breaks the name constraints, path length or key usage of a CA above it'
      : 'does not lead to a root of its trust domain';
    throw new SpiffeError('untrusted', `the certificate of ${this.id} ${reason}`);
  }
}

/** Pairs an SVID with a key, having checked that they belong together. */
export function credentialOf(svid: X509Svid, privateKey: KeyObject): Credential {
  if (!svid.leaf.checkPrivateKey(privateKey)) {
    throw new SpiffeError('key_mismatch', `the private key does not belong to the certificate of ${svid.id}`);
  }
  return { svid, privateKey };
}

/** RFC 8705 section 3.1. */
export function thumbprintOf(certificateDer: Buffer): string {
  return hash('sha256', certificateDer, 'base64url');
}

function toCertificate(certificate: X509Certificate | Uint8Array, position: number): X509Certificate {
  if (certificate instanceof X509Certificate) return certificate;
  try {
    return position === 0 ? parseDerCertificate(certificate) : parseIntermediate(certificate);
  } catch (cause) {
    throw notAnSvid('a certificate in its chain is damaged', cause);
  }
}

// X509-SVID standard, sections 4.1, 4.3, 4.4 and 5.2.
function checkUsage(leaf: X509Certificate, { isCa, keyUsage }: CertificateFields): void {
  if (isCa) throw notAnSvid('it is a CA certificate');
  if (!keyUsage?.critical) throw notAnSvid('it has no critical key usage');
  if (!(keyUsage.bits & DIGITAL_SIGNATURE)) throw notAnSvid('its key usage lacks digitalSignature');
  if (keyUsage.bits & (KEY_CERT_SIGN | CRL_SIGN)) throw notAnSvid('its key usage has keyCertSign or cRLSign');
  // Node calls the extended key usage `keyUsage`. The extension is optional, but must be complete when present.
  const extended = leaf.keyUsage as readonly string[] | undefined;
  if (extended && !TLS_USAGES.every((usage) => extended.includes(usage))) {
    throw notAnSvid('its extended key usage lacks serverAuth or clientAuth');
  }
}

// X509-SVID standard, sections 2 and 3.1.
function idOf({ uris: [uri, ...others], subject, namesAreCritical }: CertificateFields): SpiffeId {
  if (uri === undefined || others.length > 0) throw notAnSvid('it must have exactly one URI name');
  if (subject.length === EMPTY_NAME_BYTES && !namesAreCritical) {
    throw notAnSvid('with an empty subject, its names must be marked critical');
  }
  const id = SpiffeId.parse(uri);
  if (id.path === '') throw notAnSvid('its SPIFFE ID has no path');
  return id;
}

function pathThrough(chain: readonly X509Certificate[], root: X509Certificate): TrustPath {
  const certificates = [...chain, root];
  return {
    root,
    notBefore: Math.max(...certificates.map(({ validFrom }) => Date.parse(validFrom))),
    notAfter: Math.min(...certificates.map(({ validTo }) => Date.parse(validTo) || 0)),
  };
}

function isoTime(time: number): string {
  return new Date(time).toISOString();
}

function notAnSvid(reason: string, cause?: unknown): SpiffeError {
  return new SpiffeError('invalid_svid', `the certificate is not an X.509-SVID: ${reason}`, { cause });
}
