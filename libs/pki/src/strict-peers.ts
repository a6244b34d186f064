// What Node's TLS accepts and another's does not. The rules are those of Go's crypto/x509, of Java's sun.security.x509,
// and of OpenSSL's X509_V_FLAG_X509_STRICT, which Python sets from 3.13.
import type { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { domainsOf, readCaFields, readCertificateFields, type TrustDomain } from '@keybound/spiffe';
import { contentsOf, readElements, readSequence, Tag, type DerElement } from '@keybound/spiffe/der';
import { nameOf, type CaChain } from './ca-chain.js';
import { isWithin } from './name-constraints.js';

/** Something in a CA's chain for which some peers will refuse every SVID under it. */
export interface Flaw {
  readonly certificate: X509Certificate;
  readonly message: string;
  /** Go's TLS is in so much of a mesh that a new CA with such a flaw is refused. The rest are warned of. */
  readonly isFatal: boolean;
}

const EXTENSION = {
  subjectKeyId: '551d0e',
  basicConstraints: '551d13',
  nameConstraints: '551d1e',
  authorityKeyId: '551d23',
  netscapeType: '6086480186f8420101',
};
// P-256, P-384 and P-521, by name.
const CURVES = ['2a8648ce3d030107', '2b81040022', '2b81040023'];
const RSA_PSS = '2a864886f70d01010a';
// RSA and ECDSA with SHA-256, SHA-384 or SHA-512, and Ed25519.
const SIGNATURES = /^(2a864886f70d01010[bcd]|2a8648ce3d04030[234]|2b6570)$/;
const SALT_BYTES: Partial<Record<string, number>> = {
  '608648016503040201': 32,
  '608648016503040202': 48,
  '608648016503040203': 64,
};
const [PRINTABLE_STRING, EMAIL, SALT_LENGTH] = [0x13, 0x81, 0xa2];
const PRINTABLE = /^[A-Za-z0-9 '()+,./:=?*&-]*$/;
const EMPTY_LABEL = /^\.|\.\.|\.$/;
// What java.net.URI takes for a host name.
const JAVA_HOST = /^(([a-z0-9]([a-z0-9-]*[a-z0-9])?\.)+(?=[a-z]))?[a-z0-9]([a-z0-9-]*[a-z0-9])?$/;

/** Why peers could not read the SVIDs of a trust domain that the SPIFFE standard allows. */
export function whyUnreadable({ name }: TrustDomain): string | undefined {
  if (!EMPTY_LABEL.test(name)) return undefined;
  return `${name} starts or ends with a dot, or has two in a row, so Go cannot parse its SVIDs; remove that dot`;
}

export function flawsOf(chain: CaChain, trustDomain: TrustDomain): Flaw[] {
  return chain.flatMap((certificate, index) => {
    const isRoot = index === chain.length - 1;
    const flaws = (peer: string, isFatal: boolean, causes: Iterable<string>) =>
      [...causes].map((cause) => {
        const message = `${peer} would refuse every SVID, as ${nameOf(certificate)} ${cause}`;
        return { certificate, message, isFatal };
      });
    return [
      ...flaws('Go', true, unreadableInGo(certificate)),
      ...flaws('Go', true, refusedByGo(certificate, isRoot, trustDomain)),
      ...flaws('Go', false, unhandledByGo(certificate)),
      // Java does not apply the constraints of a root.
      ...flaws('Java', false, isRoot ? [] : refusedByJava(certificate, trustDomain)),
      ...flaws('Python 3.13 and other strict peers', false, refusedIfStrict(certificate, isRoot)),
    ];
  });
}

/** Why Go cannot parse a certificate. One such root makes go-spiffe drop the whole message that it came in. */
export function* unreadableInGo(certificate: X509Certificate): Generator<string> {
  const { subject, uris } = readCertificateFields(certificate);
  const { permitted, excluded, extensions } = readCaFields(certificate);
  if (certificate.serialNumber.startsWith('-')) yield 'has a negative serial number';
  if (certificate.publicKey.asymmetricKeyType === 'ec' && !CURVES.includes(curveOf(certificate))) {
    yield 'has a key that does not name P-256, P-384 or P-521 as its curve';
  }
  if (valuesOf(subject).some(({ tag, contents }) => tag === PRINTABLE_STRING && !PRINTABLE.test(String(contents)))) {
    yield 'has a character in its name that a PrintableString cannot hold';
  }
  if (extensions.get(EXTENSION.subjectKeyId)?.critical || extensions.get(EXTENSION.authorityKeyId)?.critical) {
    yield 'marks a key identifier as critical';
  }
  if (uris.some((uri) => EMPTY_LABEL.test(/:\/\/([^/]*)/.exec(uri)?.[1] ?? ''))) yield 'has a URI with a stray dot';
  const subtrees = [...permitted, ...excluded];
  const hosts = domainsOf(subtrees, Tag.uri);
  const isMalformed = (base: string) => /\.\.|\.$|[^!-~]/.test(base);
  if ([...hosts, ...domainsOf(subtrees, Tag.dnsName)].some(isMalformed) || hosts.some((host) => isIP(host))) {
    yield 'has a name constraint that is not a domain name';
  }
}

function* refusedByGo(certificate: X509Certificate, isRoot: boolean, { name }: TrustDomain): Generator<string> {
  const { permitted, excluded, extensions } = readCaFields(certificate);
  const { asymmetricKeyType = 'unknown' } = certificate.publicKey;
  if (!['rsa', 'ec', 'ed25519'].includes(asymmetricKeyType)) yield `has a key of the type ${asymmetricKeyType}`;
  // Nobody checks a root's own signature.
  if (!isRoot && !hasCommonSignature(certificate)) {
    yield 'is not signed with SHA-256, SHA-384, SHA-512 or Ed25519, or has an RSA-PSS salt that is not as long as the hash';
  }
  if (extensions.get(EXTENSION.netscapeType)?.critical) yield 'has a critical Netscape certificate type';
  if (isIP(name) && [...permitted, ...excluded].some(isKnownToGo)) {
    yield 'has name constraints, and the trust domain is an IP address';
  }
  // Unlike RFC 5280, Go takes a URI constraint to cover the domains under it too.
  if (domainsOf(excluded, Tag.uri).some((base) => isWithin(name, base))) yield `excludes the URIs of ${name}`;
}

// A company's PKI may insist on these, and Go alone does not implement them.
function* unhandledByGo(certificate: X509Certificate): Generator<string> {
  const { permitted, excluded, extensions } = readCaFields(certificate);
  if (extensions.get(EXTENSION.nameConstraints)?.critical && ![...permitted, ...excluded].every(isKnownToGo)) {
    yield 'has critical name constraints on directory names or other uncommon names';
  }
}

function* refusedByJava(certificate: X509Certificate, { name }: TrustDomain): Generator<string> {
  const { permitted, excluded } = readCaFields(certificate);
  const hosts = domainsOf([...permitted, ...excluded], Tag.uri);
  if (hosts.length > 0 && !JAVA_HOST.test(name)) yield `constrains URIs, and ${name} is not a host name`;
  if (hosts.some((host) => !/^(\.?[a-z0-9][a-z0-9-]*)(\.[a-z0-9][a-z0-9-]*)*$/.test(host))) {
    yield 'has a URI constraint that is not a host name';
  }
}

function* refusedIfStrict(certificate: X509Certificate, isRoot: boolean): Generator<string> {
  const { subject, subjectKeyId, keyUsage } = readCertificateFields(certificate);
  const { authorityKeyId, extensions } = readCaFields(certificate);
  if (!subjectKeyId) yield 'has no subject key identifier';
  if (!isRoot && !authorityKeyId) yield 'has no authority key identifier';
  if (!keyUsage) yield 'has no key usage';
  if (!extensions.get(EXTENSION.basicConstraints)?.critical) yield 'does not mark its basic constraints as critical';
  if (valuesOf(subject).length === 0) yield 'has an empty name';
}

function isKnownToGo({ tag }: DerElement): boolean {
  return [EMAIL, Tag.dnsName, Tag.uri, Tag.ipAddress].includes(tag);
}

function valuesOf(name: Buffer): DerElement[] {
  const attributes = readSequence(name).flatMap((part) => readElements(part.contents));
  return attributes.flatMap(({ contents }) => readElements(contents).slice(1));
}

function curveOf({ publicKey }: X509Certificate): string {
  const [algorithm] = readSequence(publicKey.export({ format: 'der', type: 'spki' }));
  return readAlgorithm(algorithm).parameters?.contents.toString('hex') ?? '';
}

function hasCommonSignature({ raw }: X509Certificate): boolean {
  const { id, parameters } = readAlgorithm(readSequence(raw)[1]);
  if (id !== RSA_PSS) return SIGNATURES.test(id);
  // RFC 4055 section 3.1. A member that is left out stands for SHA-1, or for its 20 bytes.
  const members = readElements(contentsOf(parameters, Tag.sequence));
  const [hash, salt] = [Tag.context0, SALT_LENGTH].map((wanted) =>
    members
      .filter(({ tag }) => tag === wanted)
      .flatMap(({ contents }) => readElements(contents))
      .at(0),
  );
  return hash !== undefined && salt?.contents.length === 1 && salt.contents[0] === SALT_BYTES[readAlgorithm(hash).id];
}

function readAlgorithm(identifier: DerElement | undefined): { id: string; parameters: DerElement | undefined } {
  const [id, parameters] = readElements(contentsOf(identifier, Tag.sequence));
  return { id: contentsOf(id, Tag.oid).toString('hex'), parameters };
}
