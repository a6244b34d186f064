import { decodeJwt, decodeProtectedHeader } from 'jose';
import { readAccessToken, type AccessToken } from './access-token.js';
import { isSignedBy, type JwsAlgorithm } from './algorithms.js';
import { OUTSIDE_ALGORITHMS } from './outside-keys.js';
import type { TrustedKeys } from './trusted-keys.js';
import { VerificationError } from './verification-error.js';

const OWN_ALGORITHMS: readonly JwsAlgorithm[] = ['ES256'];
const COMPACT_JWS = /^[\w-]+\.[\w-]+\.[\w-]*$/;
const ACCESS_TOKEN_TYPE = /^(?:application\/)?at\+jwt$/i;

/** The costly part of a check, and the only one whose outcome is fixed for as long as the key is trusted. */
export async function verifySignature(jwt: string, keys: TrustedKeys): Promise<AccessToken> {
  // Unverified, `iss` only says whose keys to try. The key that fits then says which `iss` the token must have.
  const outside = keys.outsideKeysOf(() => decode(decodeJwt, jwt).iss);
  const { kid, alg } = headerOf(jwt, outside ? OUTSIDE_ALGORITHMS : OWN_ALGORITHMS);
  const key = await (outside ? outside.find(kid, alg) : keys.own.find(kid));
  if (!key.algorithms.includes(alg) || !isSignedBy(jwt, alg, key.publicKey)) {
    throw new VerificationError('invalid_signature', "the token's signature is wrong");
  }
  return readAccessToken(decode(decodeJwt, jwt), key);
}

// Only `kid` picks the key. One that the token offers itself (`jwk`, `jku`, `x5c`, `x5u`) is never used.
function headerOf(jwt: string, algorithms: readonly JwsAlgorithm[]): { kid: string; alg: JwsAlgorithm } {
  const { typ, alg: named, kid, crit }: Record<string, unknown> = decode(decodeProtectedHeader, jwt);
  // RFC 9068 section 4. This is what keeps a JWT-SVID or an ID token from passing as an access token.
  if (typeof typ !== 'string' || !ACCESS_TOKEN_TYPE.test(typ)) {
    throw new VerificationError('wrong_type', 'the token is not an access token: its typ must be at+jwt');
  }
  const alg = algorithms.find((allowed) => allowed === named);
  if (!alg) {
    throw new VerificationError('invalid_signature', `the token is not signed with ${algorithms.join(' or ')}`);
  }
  if (typeof kid !== 'string' || crit !== undefined) throw malformed();
  return { kid, alg };
}

// The errors of jose are not kept as causes, because they can quote the token.
function decode<T>(decoder: (jwt: string) => T, jwt: string): T {
  if (!COMPACT_JWS.test(jwt)) throw malformed();
  try {
    return decoder(jwt);
  } catch {
    throw malformed();
  }
}

function malformed(): VerificationError {
  return new VerificationError('malformed_token', 'the token is not a signed JWT with a kid and no critical headers');
}
