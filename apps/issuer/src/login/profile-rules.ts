import { formatDuration, MINUTE, SECOND } from '@keybound/timing';
import { errors, type KoaContextWithOIDC } from 'oidc-provider';

/** FAPI 2.0 section 5.4.1. `Ed25519` is the newer name of `EdDSA` on that curve. */
export const SIGNING_ALGORITHMS = ['ES256', 'PS256', 'EdDSA', 'Ed25519'] as const;
/** Section 5.3.2.1: a JWT dated 10 seconds ahead must be accepted, and one over 60 refused. */
export const MIN_LEAD_MS = 10 * SECOND;
export const ASSERTION_LEAD_SECONDS = 30;

// It bounds what a stolen assertion is worth, and how long a used one is remembered.
const MAX_ASSERTION_MS = 10 * MINUTE;
// Whoever starts a sign-in gets this much stored. Section 5.3.2.2 expects a state of over 1,000 characters.
const MAX_REQUEST_BYTES = 8 * 1024;
const MAX_RESOURCES = 8;
// Client libraries ask for these unbidden, and OpenID Connect Core section 3.1.2.1 says to ignore those not offered.
const OPENID_SCOPES = ['openid', 'offline_access', 'profile', 'email', 'address', 'phone'];

/** oidc-provider has checked the signature. Once an assertion has an `exp`, it does not look at `iat`. */
export function checkAssertion(
  { oidc }: KoaContextWithOIDC,
  { aud, iat = 0, exp }: Record<string, unknown>,
  now: number,
): void {
  if (aud !== oidc.issuer) throw new errors.InvalidClientAuth(`the assertion's aud must be the string ${oidc.issuer}`);
  if (Number(iat) > now / SECOND + ASSERTION_LEAD_SECONDS) {
    throw new errors.InvalidClientAuth('the assertion is dated in the future; check the clocks');
  }
  if (Number(exp) * SECOND > now + MAX_ASSERTION_MS + ASSERTION_LEAD_SECONDS * SECOND) {
    throw new errors.InvalidClientAuth(`the assertion must expire within ${formatDuration(MAX_ASSERTION_MS)}`);
  }
}

/** The last check of an authorization request, pushed or not, before anything is stored. */
export function checkAuthorizationRequest({ oidc }: KoaContextWithOIDC): void {
  const { params = {}, resourceServers = {} } = oidc;
  const services = Object.values(resourceServers);
  if (services.length === 0) throw new errors.InvalidTarget('give the SPIFFE ID of the service to call as resource');
  if (services.length > MAX_RESOURCES) throw new errors.InvalidTarget(`give at most ${MAX_RESOURCES} resources`);
  const allowed = new Set(services.flatMap(({ scope }) => scope.split(' ').filter(Boolean)));
  params.scope ??= [...allowed].join(' ');
  const requested = [...oidc.requestParamScopes];
  const isKnown = (scope: string) => allowed.has(scope) || OPENID_SCOPES.includes(scope);
  if (!requested.every(isKnown) || !requested.some((scope) => allowed.has(scope) || scope === 'openid')) {
    const offered = ['openid', ...allowed].join(' ').slice(0, 500);
    throw new errors.InvalidScope(`policy gives this client only these scopes: ${offered}`, offered);
  }
  if (Buffer.byteLength(JSON.stringify({ ...params })) > MAX_REQUEST_BYTES) {
    throw new errors.InvalidRequest(`the parameters are over the limit of ${MAX_REQUEST_BYTES} bytes`);
  }
}
