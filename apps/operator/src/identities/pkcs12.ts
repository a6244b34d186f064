import { hash, type X509Certificate } from 'node:crypto';
import type { Credential } from '@keybound/spiffe';
import { BmpString, ObjectIdentifier, OctetString } from 'asn1js';
import * as pkijs from 'pkijs';

// RFC 7292 appendix D, and PKCS #9.
const OID = {
  shroudedKeyBag: '1.2.840.113549.1.12.10.1.2',
  certBag: '1.2.840.113549.1.12.10.1.3',
  x509Certificate: '1.2.840.113549.1.9.22.1',
  friendlyName: '1.2.840.113549.1.9.20',
  localKeyId: '1.2.840.113549.1.9.21',
  javaTrustedUsage: '2.16.840.1.113894.746875.1.1',
  anyExtendedKeyUsage: '2.5.29.37.0',
};
// OpenSSL's default. More would hold up the event loop and protect nothing: tls.key is beside the store, in the clear.
const ITERATIONS = 2048;
const NOT_ENCRYPTED = 0;
const BY_PASSWORD = 0;

/** A PKCS#12 file with the key and its chain, under the alias `certificate`. */
export function keyStoreOf({ svid, privateKey }: Credential, password: string): Promise<Buffer> {
  const id = new OctetString({ valueHex: hash('sha256', svid.leaf.raw, 'buffer') });
  const entry = [alias('certificate'), new pkijs.Attribute({ type: OID.localKeyId, values: [id] })];
  // OpenSSL encrypts the key, with PBES2 and PBKDF2-HMAC-SHA256.
  const encrypted = privateKey.export({ type: 'pkcs8', format: 'der', cipher: 'aes-256-cbc', passphrase: password });
  const bagValue = pkijs.PKCS8ShroudedKeyBag.fromBER(new Uint8Array(encrypted));
  const key = new pkijs.SafeBag({ bagId: OID.shroudedKeyBag, bagValue, bagAttributes: entry });
  const chain = svid.chain.map((certificate, index) => certificateBag(certificate, index === 0 ? entry : undefined));
  return storeOf([chain, [key]], password);
}

/** A PKCS#12 file with the roots, under the aliases `ca`, `ca-1` and so on. */
export function trustStoreOf(roots: readonly X509Certificate[], password: string): Promise<Buffer> {
  // Java silently skips a certificate that has neither a key nor this attribute.
  const values = [new ObjectIdentifier({ value: OID.anyExtendedKeyUsage })];
  const trusted = new pkijs.Attribute({ type: OID.javaTrustedUsage, values });
  const bags = roots.map((root, index) => certificateBag(root, [alias(index === 0 ? 'ca' : `ca-${index}`), trusted]));
  return storeOf([bags], password);
}

function alias(value: string): pkijs.Attribute {
  return new pkijs.Attribute({ type: OID.friendlyName, values: [new BmpString({ value })] });
}

function certificateBag({ raw }: X509Certificate, bagAttributes: pkijs.Attribute[] | undefined): pkijs.SafeBag {
  const bagValue = new pkijs.CertBag({ certId: OID.x509Certificate, certValue: new OctetString({ valueHex: raw }) });
  return new pkijs.SafeBag({ bagId: OID.certBag, bagValue, ...(bagAttributes && { bagAttributes }) });
}

async function storeOf(safes: pkijs.SafeBag[][], password: string): Promise<Buffer> {
  const safeContents = safes.map((safeBags) => ({
    privacyMode: NOT_ENCRYPTED,
    value: new pkijs.SafeContents({ safeBags }),
  }));
  const authenticatedSafe = new pkijs.AuthenticatedSafe({ parsedValue: { safeContents } });
  await authenticatedSafe.makeInternalValues({ safeContents: safes.map(() => ({})) });
  const pfx = new pkijs.PFX({ parsedValue: { integrityMode: BY_PASSWORD, authenticatedSafe } });
  await pfx.makeInternalValues({
    password: new TextEncoder().encode(password).buffer,
    iterations: ITERATIONS,
    pbkdf2HashAlgorithm: 'SHA-256',
    hmacHashAlgorithm: 'SHA-256',
  });
  return Buffer.from(pfx.toSchema().toBER());
}
