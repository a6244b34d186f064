import { sign, type KeyObject, type X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { lineOf, readCertificateFields, type SpiffeId } from '@keybound/spiffe';
import { encode, Tag } from '@keybound/spiffe/der';
import ipaddr from 'ipaddr.js';
import type { SubjectKey } from './csr.js';
import { signatureAlgorithmOf } from './keys.js';
import { exclusionOf } from './name-constraints.js';
import { randomSerial } from './serial.js';

/** Certificates start this long before they are made, so that a peer whose clock is behind accepts them. */
export const BACKDATE_MS = 60_000;

export interface LeafRequest {
  readonly id: SpiffeId;
  readonly key: SubjectKey;
  /** DNS names and IP addresses. */
  readonly hosts: readonly string[];
  readonly now: number;
  readonly ttlMs: number;
  /** The serial of a certificate whose line this one continues. */
  readonly renews?: string | undefined;
}

export interface Leaf {
  readonly der: Buffer;
  /** In lower-case hexadecimal. */
  readonly serial: string;
  readonly notAfter: number;
}

const hex = (text: string) => Buffer.from(text, 'hex');
const sequence = (...members: Uint8Array[]) => encode(Tag.sequence, ...members);
const oid = (encoded: string) => encode(Tag.oid, hex(encoded));
const extension = (id: Buffer, critical: boolean, value: Buffer) =>
  sequence(id, ...(critical ? [encode(Tag.boolean, hex('ff'))] : []), encode(Tag.octetString, value));

const OID = {
  organization: oid('55040a'),
  keyUsage: oid('551d0f'),
  subjectAltName: oid('551d11'),
  basicConstraints: oid('551d13'),
  authorityKeyId: oid('551d23'),
  extendedKeyUsage: oid('551d25'),
  serverAuth: oid('2b06010505070301'),
  clientAuth: oid('2b06010505070302'),
};
const VERSION_3 = encode(Tag.context0, encode(Tag.integer, hex('02')));
// The identity is the URI name. The subject is there only for software that cannot cope with an empty one.
const SUBJECT = sequence(encode(Tag.set, sequence(OID.organization, encode(Tag.utf8String, Buffer.from('Keybound')))));
const DIGITAL_SIGNATURE_ONLY = encode(Tag.bitString, hex('0780'));
const NO_UNUSED_BITS = hex('00');
const KEY_IDENTIFIER_TAG = 0x80;
const PRINTABLE_ASCII = /^[!-~]{1,253}$/;

/**
 * Signs X.509-SVIDs with one CA. Leaves differ only in serial, times, key and names, so everything else is encoded
 * once, here. The layout is that of RFC 5280 section 4.1, and tests compare it with `@peculiar/x509` byte for byte.
 */
export class LeafSigner {
  /** No leaf ends later than this: the earliest end of any certificate above it. */
  readonly notAfter: number;
  /** No leaf is accepted earlier than this: the latest start of any certificate above it. */
  readonly notBefore: number;
  private readonly algorithm;
  private readonly issuer: Buffer;
  private readonly fixedExtensions: Buffer;
  private lastValidity: { readonly notBefore: number; readonly notAfter: number; readonly der: Buffer } | undefined;

  /** @param chain The signing CA's certificate, then each one above it, up to and including the root. */
  constructor(
    private readonly privateKey: KeyObject,
    private readonly chain: readonly [X509Certificate, ...X509Certificate[]],
  ) {
    const { subject, subjectKeyId } = readCertificateFields(chain[0]);
    this.notAfter = Math.min(...chain.map((certificate) => readCertificateFields(certificate).notAfter));
    this.notBefore = Math.max(...chain.map((certificate) => readCertificateFields(certificate).notBefore));
    this.algorithm = signatureAlgorithmOf(privateKey);
    this.issuer = subject;
    this.fixedExtensions = Buffer.concat([
      extension(OID.basicConstraints, true, sequence()),
      extension(OID.keyUsage, true, DIGITAL_SIGNATURE_ONLY),
      extension(OID.extendedKeyUsage, false, sequence(OID.serverAuth, OID.clientAuth)),
      ...(subjectKeyId
        ? [extension(OID.authorityKeyId, false, sequence(encode(KEY_IDENTIFIER_TAG, subjectKeyId)))]
        : []),
    ]);
  }

  /** Why peers would refuse a leaf that had this DNS name or IP address, if a CA above it has name constraints. */
  exclusionOf(host: string): string | undefined {
    return exclusionOf(this.chain, host);
  }

  /** @throws RangeError if the CA has expired. */
  sign({ id, key, hosts, now, ttlMs, renews }: LeafRequest): Leaf {
    const notAfter = Math.floor(Math.min(now + ttlMs, this.notAfter) / 1000) * 1000;
    if (notAfter <= now) throw new RangeError('the certificate would already have expired');
    const serial = randomSerial();
    if (renews !== undefined) serial.write(lineOf(renews), 'hex');
    const names = sequence(encode(Tag.uri, Buffer.from(id.toString())), ...hosts.map(encodeHost));
    const tbs = sequence(
      VERSION_3,
      encode(Tag.integer, serial),
      this.algorithm.identifier,
      this.issuer,
      this.validityOf(Math.floor((now - BACKDATE_MS) / 1000) * 1000, notAfter),
      SUBJECT,
      key.spki,
      encode(Tag.context3, sequence(this.fixedExtensions, extension(OID.subjectAltName, false, names))),
    );
    const signature = sign(this.algorithm.digest, tbs, this.privateKey);
    const der = sequence(tbs, this.algorithm.identifier, encode(Tag.bitString, NO_UNUSED_BITS, signature));
    return { der, serial: serial.toString('hex'), notAfter };
  }

  private validityOf(notBefore: number, notAfter: number): Buffer {
    if (this.lastValidity?.notBefore !== notBefore || this.lastValidity.notAfter !== notAfter) {
      this.lastValidity = { notBefore, notAfter, der: sequence(encodeTime(notBefore), encodeTime(notAfter)) };
    }
    return this.lastValidity.der;
  }
}

function encodeHost(host: string): Buffer {
  if (isIP(host)) return encode(Tag.ipAddress, Uint8Array.from(ipaddr.parse(host).toByteArray()));
  if (!PRINTABLE_ASCII.test(host)) throw new TypeError('a DNS name is 1 to 253 printable ASCII characters');
  return encode(Tag.dnsName, Buffer.from(host));
}

// RFC 5280 section 4.1.2.5: UTCTime through 2049, GeneralizedTime from 2050.
function encodeTime(time: number): Buffer {
  const digits = `${new Date(time).toISOString().slice(0, 19).replace(/\D/g, '')}Z`;
  return digits < '2050'
    ? encode(Tag.utcTime, Buffer.from(digits.slice(2)))
    : encode(Tag.generalizedTime, Buffer.from(digits));
}
