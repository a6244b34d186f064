import type { X509Certificate } from 'node:crypto';
import { contentsOf, readElements, readSequence, Tag, type DerElement } from './der.js';
import { SpiffeError } from './spiffe-error.js';

/**
 * What `X509Certificate` does not expose, or exposes only for display. Its `subjectAltName` is one string in which a
 * name can hold commas and quotes (CVE-2021-44532), so names are read from the DER instead.
 */
export interface CertificateFields {
  /** The subject as encoded, ready to be another certificate's issuer. */
  readonly subject: Buffer;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly uris: readonly string[];
  readonly dnsNames: readonly string[];
  readonly namesAreCritical: boolean;
  readonly isCa: boolean;
  /** The first byte of the key usage bits. */
  readonly keyUsage: { readonly bits: number; readonly critical: boolean } | undefined;
  readonly subjectKeyId: Buffer | undefined;
}

export interface Extension {
  readonly critical: boolean;
  readonly value: Buffer;
}

const CONSTRUCTED = 0x20;
const SUBJECT_KEY_ID = '551d0e';
const KEY_USAGE = '551d0f';
const SUBJECT_ALT_NAME = '551d11';
const BASIC_CONSTRAINTS = '551d13';

/** Reads the fields of RFC 5280 section 4.1 from a certificate that OpenSSL has already parsed. */
export function readCertificateFields(certificate: X509Certificate): CertificateFields {
  const tbs = signedPartOf(certificate);
  const subject = tbs[tbs[0]?.tag === Tag.context0 ? 5 : 4];
  const extensions = readExtensions(tbs);
  const altNames = extensions.get(SUBJECT_ALT_NAME);
  const keyUsage = extensions.get(KEY_USAGE);
  const constraints = extensions.get(BASIC_CONSTRAINTS);
  const keyId = extensions.get(SUBJECT_KEY_ID);
  const names = altNames ? readSequence(altNames.value) : [];
  // BER lets a string come in pieces. OpenSSL would join them, and see a name that this reader does not.
  if (names.some(({ tag }) => tag === (Tag.uri | CONSTRUCTED) || tag === (Tag.dnsName | CONSTRUCTED))) {
    throw new SpiffeError('invalid_der', 'a name in the certificate is not in DER');
  }
  const namesTagged = (tag: number) =>
    names.filter((name) => name.tag === tag).map(({ contents }) => contents.toString('latin1'));
  const notBefore = timeOf(certificate.validFrom);
  const notAfter = timeOf(certificate.validTo);
  if (!subject || Number.isNaN(notBefore) || Number.isNaN(notAfter)) {
    throw new SpiffeError('invalid_der', "the certificate's subject or validity is malformed");
  }
  return {
    subject: subject.encoded,
    notBefore,
    notAfter,
    uris: namesTagged(Tag.uri),
    dnsNames: namesTagged(Tag.dnsName),
    namesAreCritical: altNames?.critical ?? false,
    isCa: constraints !== undefined && isTrue(readSequence(constraints.value)[0]),
    keyUsage: keyUsage && { bits: unwrap(keyUsage, Tag.bitString)[1] ?? 0, critical: keyUsage.critical },
    subjectKeyId: keyId && unwrap(keyId, Tag.octetString),
  };
}

export function extensionsOf(certificate: X509Certificate): Map<string, Extension> {
  return readExtensions(signedPartOf(certificate));
}

function signedPartOf({ raw }: X509Certificate): DerElement[] {
  return readElements(contentsOf(readSequence(raw)[0], Tag.sequence));
}

// OpenSSL prints the year 49 as "49", which `Date.parse` takes for 2049.
function timeOf(printed: string): number {
  return / \d{4} GMT$/.test(printed) ? Date.parse(printed) : NaN;
}

function readExtensions(tbs: readonly DerElement[]): Map<string, Extension> {
  const wrapper = tbs.find(({ tag }) => tag === Tag.context3);
  const extensions = new Map<string, Extension>();
  for (const extension of wrapper ? readSequence(wrapper.contents) : []) {
    const members = readSequence(extension.encoded);
    const oid = contentsOf(members[0], Tag.oid).toString('hex');
    // With two copies, this reader and the TLS library could each believe a different one.
    if (extensions.has(oid)) throw new SpiffeError('invalid_der', 'the certificate repeats an extension');
    extensions.set(oid, { critical: isTrue(members[1]), value: contentsOf(members.at(-1), Tag.octetString) });
  }
  return extensions;
}

function unwrap({ value }: Extension, tag: number): Buffer {
  return contentsOf(readElements(value)[0], tag);
}

function isTrue(element: DerElement | undefined): boolean {
  return element?.tag === Tag.boolean && element.contents[0] !== 0;
}
