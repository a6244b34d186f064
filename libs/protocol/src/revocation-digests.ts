import { hash, type X509Certificate } from 'node:crypto';
import { lineOf, SpiffeError, X509Svid } from '@keybound/spiffe';
import { actorsOf, earlierTokensOf } from './delegation.js';

/** Stands for one thing that can be revoked, without naming it. Whoever meets that thing can work out its digest. */
export type Digest = string & { readonly brand: 'revocation digest' };

export const DIGEST_BYTES = 16;
const svidDigests = new WeakMap<X509Svid, readonly Digest[]>();

export const digestOf = {
  /** A workload's SPIFFE ID, or a user's `<issuer URL>#<subject>`. */
  id: (id: string) => digest(`id:${id}`),
  serial: (serial: string) => digest(`serial:${lineOf(serial)}`),
  jti: (jti: string) => digest(`jti:${jti}`),
  grant: (grantId: string) => digest(`grant:${grantId}`),
};

/** Revoking any of these ends the certificate. */
export function digestsOfSvid(svid: X509Svid): readonly Digest[] {
  let digests = svidDigests.get(svid);
  if (!digests) svidDigests.set(svid, (digests = [digestOf.id(svid.id.toString()), digestOf.serial(svid.serial)]));
  return digests;
}

/** The SVID that a client's certificate is in form, if it is one. Its chain is not looked at, so it may be anyone's work. */
export function svidIn(certificate: X509Certificate): X509Svid | undefined {
  try {
    return X509Svid.parse([certificate]);
  } catch (error) {
    if (error instanceof SpiffeError) return undefined;
    throw error;
  }
}

/** As {@link digestsOfSvid}, for any certificate. They can only add a refusal, so its chain need not be checked. */
export function digestsOfCertificate(certificate: X509Certificate): readonly Digest[] {
  const svid = svidIn(certificate);
  return svid ? digestsOfSvid(svid) : [digestOf.serial(certificate.serialNumber)];
}

/** Revoking any of these ends the token. The issuer, the verifier and the SDK all go by this one list. */
export function digestsOfToken(claims: Readonly<Record<string, unknown>>): Digest[] {
  const digests = new Set<Digest>();
  const add = (toDigest: (value: string) => Digest, value: unknown) => {
    if (typeof value === 'string') digests.add(toDigest(value));
  };
  for (const token of [claims, ...earlierTokensOf(claims)]) {
    add(digestOf.jti, token.jti);
    add(digestOf.id, token.sub);
    if (token.client_id !== token.sub) add(digestOf.id, token.client_id);
    add(digestOf.serial, token.cert_serial);
    add((ready) => ready as Digest, token.cert_id_hash);
    add(digestOf.grant, token.grant_id);
  }
  // One who acted at an outside issuer was the client of none of those tokens.
  for (const actor of actorsOf(claims) ?? []) add(digestOf.id, actor);
  return [...digests];
}

export function packDigests(digests: Iterable<Digest>): Buffer {
  return Buffer.from([...digests].join(''), 'hex');
}

export function unpackDigests(bytes: Buffer): Digest[] {
  if (bytes.length % DIGEST_BYTES !== 0) throw new TypeError('the issuer sent a damaged list of revocations');
  return Array.from(
    { length: bytes.length / DIGEST_BYTES },
    (_, index) => bytes.toString('hex', index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES) as Digest,
  );
}

export function digest(text: string): Digest {
  return hash('sha256', text).slice(0, 2 * DIGEST_BYTES) as Digest;
}
