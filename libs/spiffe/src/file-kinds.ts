// Tells what a sound file is when it is not what was asked for, so that nobody hunts for damage that is not there.
import { contentsOf, readElements, readSequence, Tag, type DerElement } from './der.js';

export const CERTIFICATE = 'a certificate';
export const PRIVATE_KEY = 'a private key';
export const ENCRYPTED_KEY = 'an encrypted private key; decrypt it with "openssl pkey"';
const REQUEST = 'a certificate request (CSR); give the certificate that the CA issued for it';
const REVOCATION_LIST = 'a certificate revocation list (CRL)';

// By their first bytes, as these may be in BER. RFC 7292 section 4, and RFC 5652 section 3.
const CONTAINERS = [
  [/^30(80|8[1-3](..){1,3}|..)02010330/, 'a PKCS#12 file (.p12, .pfx); convert it with "openssl pkcs12 -nodes"'],
  [/^30(80|8[1-3](..){1,3}|..)06092a864886f70d0107/, 'a PKCS#7 file; convert it with "openssl pkcs7 -print_certs"'],
  [/^(feedfeed|cececece)/, 'a Java keystore; export its contents with "keytool"'],
] as const;

// By the tags of their members.
const STRUCTURES = [
  [/^3004$/, ENCRYPTED_KEY],
  [/^(3003|0202)$/, 'a public key'],
  [/^(023004|0204|(02){6})/, PRIVATE_KEY],
] as const;

const LABELS = [
  [/^ENCRYPTED PRIVATE KEY$/, ENCRYPTED_KEY],
  [/^OPENSSH PRIVATE KEY$/, 'an OpenSSH private key; convert a copy with "ssh-keygen -p -m PKCS8"'],
  [/^DSA PRIVATE KEY$/, 'a DSA private key, which TLS 1.3 cannot use'],
  [/CERTIFICATE REQUEST$/, REQUEST],
  [/CRL$/, REVOCATION_LIST],
  [/PUBLIC KEY$/, 'a public key'],
] as const;

const TEXTS = [
  [/^PuTTY-User-Key-File-/, 'a PuTTY key'],
  [/^(ssh-[a-z0-9]+|ecdsa-sha2-\w+)\S* AAAA|^---- BEGIN SSH2 /, 'an SSH public key'],
  [/^\{[^]*"kty"/, 'a JSON Web Key or a set of them, and not PEM'],
] as const;

/** What a binary file is, as words that follow "it is". */
export function kindOfBytes(bytes: Buffer): string | undefined {
  try {
    return kindOfContainer(bytes) ?? kindOfStructure(readElements(bytes));
  } catch {
    return undefined;
  }
}

export function kindOfContainer(bytes: Buffer): string | undefined {
  return match(CONTAINERS, bytes.toString('hex', 0, 20));
}

export function kindOfLabel(label: string): string | undefined {
  return match(LABELS, label);
}

export function kindOfText(text: string): string | undefined {
  return match(TEXTS, text.trimStart());
}

function kindOfStructure([first, ...others]: readonly DerElement[]): string | undefined {
  if (!first) return undefined;
  const members = readSequence(first.encoded);
  if (tagsOf(members) !== '303003') return others.length > 0 ? undefined : match(STRUCTURES, tagsOf(members));
  // Certificates, requests and revocation lists are signed alike, and differ in what is signed.
  const signed = tagsOf(readElements(contentsOf(members[0], Tag.sequence)));
  if (/^(02)?30301[78]/.test(signed)) return REVOCATION_LIST;
  if (/^023030(a0)?$/.test(signed)) return REQUEST;
  return others.length > 0 ? 'several certificates in DER; join them in PEM' : CERTIFICATE;
}

function tagsOf(elements: readonly DerElement[]): string {
  return Buffer.from(elements.map(({ tag }) => tag)).toString('hex');
}

function match(table: readonly (readonly [RegExp, string])[], text: string): string | undefined {
  return table.find(([pattern]) => pattern.test(text))?.[1];
}
