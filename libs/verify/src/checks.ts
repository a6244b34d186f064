import type { X509Certificate } from 'node:crypto';
import { digestsOfCertificate, svidIn, type RevocationList, type Standing } from '@keybound/protocol';
import { parseDerCertificate } from '@keybound/spiffe';
import { MINUTE } from '@keybound/timing';
import type { AccessToken } from './access-token.js';
import type { ClientCertificate } from './client-certificate.js';
import type { ProofChecker } from './dpop/proof-checker.js';
import { usesDpopScheme, type IncomingRequest } from './request.js';
import { VerificationError } from './verification-error.js';

/** How far the issuer's clock may be ahead of ours. Expiry has no such allowance. */
const MAX_CLOCK_LEAD_MS = MINUTE;

export function checkIssuer({ caller }: AccessToken, expected: string): void {
  if (caller.issuerUrl !== expected) throw new VerificationError('wrong_issuer', 'the token is from another issuer');
}

export function checkAudience({ audiences }: AccessToken, expected: string): void {
  if (!audiences.includes(expected)) {
    throw new VerificationError('wrong_audience', `the token is for another service; ask for one for ${expected}`);
  }
}

export function checkTime({ validFrom, caller }: AccessToken, now: number): void {
  if (now >= caller.expiresAt) throw expired();
  if (validFrom > now + MAX_CLOCK_LEAD_MS) {
    throw new VerificationError('not_yet_valid', 'the token is not valid yet; check the clocks');
  }
}

/** RFC 8705 section 3. */
export function checkBinding(token: AccessToken, presented: () => ClientCertificate | undefined, now: number): void {
  const { confirmation, key, caller } = token;
  if (confirmation.method !== 'x5t#S256') {
    throw new VerificationError('unsupported_binding', 'the token is not bound to a certificate');
  }
  const certificate = presented();
  if (!certificate) {
    throw new VerificationError('no_certificate', 'connect with the client certificate that the token is bound to');
  }
  if (certificate.thumbprint !== confirmation.value) {
    throw new VerificationError('wrong_certificate', 'the token is bound to another certificate');
  }
  if (now >= certificate.notAfter) {
    throw new VerificationError('certificate_expired', "the connection's client certificate has expired");
  }
  if (token.certificate || !certificate.der || (!key.outside && caller.claims.grant_id === undefined)) return;
  const parsed = parseBound(certificate.der);
  token.certificate = { digests: digestsOfCertificate(parsed), id: svidIn(parsed)?.id };
}

function parseBound(der: Uint8Array): X509Certificate {
  try {
    return parseDerCertificate(der);
  } catch {
    throw new VerificationError('wrong_certificate', 'the client certificate cannot be read');
  }
}

/** RFC 9449 section 7. */
export async function checkProof(
  { confirmation, caller, key }: AccessToken,
  jwt: string,
  request: IncomingRequest,
  proofs: ProofChecker | undefined,
): Promise<void> {
  if (!proofs) {
    throw new VerificationError(
      'unsupported_binding',
      'the token is bound to a DPoP key, and this service has DPoP off; its dpop option, or authz --dpop, turns it on',
    );
  }
  // Section 7.2. The scheme can only add a refusal: it never takes a check away.
  if (!usesDpopScheme(request)) {
    throw new VerificationError('wrong_scheme', 'the token is bound to a DPoP key; send it as Authorization: DPoP');
  }
  const isForUser = !key.outside && caller.claims.grant_id !== undefined;
  await proofs.check(request, { jwt, jkt: confirmation.value, isForUser });
}

export function checkRevocation(token: AccessToken, revocations: RevocationList): void {
  const refusal = revocationRefusal(token, revocations);
  if (refusal) throw refusal;
}

export function revocationRefusal(
  { digests, certificate }: AccessToken,
  revocations: RevocationList,
): VerificationError | undefined {
  if (revocations.hasAny(digests) || (certificate && revocations.hasAny(certificate.digests))) {
    return new VerificationError('revoked', 'the token, its certificate, its grant or its holder has been revoked');
  }
  if (!revocations.isStale) return undefined;
  return new VerificationError('unavailable', "this service's list of revocations is out of date; try again shortly");
}

export function checkAccess(token: AccessToken, standing: Standing, requiredScopes: readonly string[]): void {
  const refusal = accessRefusal(token, standing, requiredScopes);
  if (refusal) throw refusal;
}

/** The token must have the scopes, and policy must still give it the call and those scopes. */
export function accessRefusal(
  { caller }: AccessToken,
  { isWithdrawn, lostScopes }: Standing,
  requiredScopes: readonly string[],
): VerificationError | undefined {
  if (isWithdrawn) {
    return new VerificationError(
      'withdrawn',
      'policy no longer allows what the token was issued for; try "keybound explain"',
    );
  }
  const missing = [...requiredScopes].filter((scope) => !caller.scopes.includes(scope) || lostScopes.includes(scope));
  if (missing.length === 0) return undefined;
  const message = `the token lacks the scope ${missing[0]}; ask for it, once this service's AccessPolicy allows it`;
  return new VerificationError('insufficient_scope', message, { requiredScopes });
}

export function expired(): VerificationError {
  return new VerificationError('expired', 'the token has expired');
}
