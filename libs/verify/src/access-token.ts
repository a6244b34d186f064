import { actorsOf, digestOf, digestsOfToken, outsidePartiesOf, type Digest, type Parties } from '@keybound/protocol';
import { SpiffeId } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import type { Caller } from './caller.js';
import type { TokenKey } from './key-set.js';
import { VerificationError } from './verification-error.js';

type Claims = Record<string, unknown>;

/** A token with a good signature and well-formed claims. Whether it admits a request is still to be checked. */
export interface AccessToken {
  readonly key: TokenKey;
  readonly audiences: readonly string[];
  /** The later of `iat` and `nbf`. */
  readonly validFrom: number;
  /** The one member of `cnf`: how the token is bound, and to what. */
  readonly confirmation: { readonly method: string; readonly value: unknown };
  /** Revoking any of these ends the token. */
  readonly digests: readonly Digest[];
  /** So does revoking its certificate. A user's token or an outside issuer's need not name that, so it is learnt on first use. */
  certificate?: { readonly digests: readonly Digest[]; readonly id: SpiffeId | undefined };
  readonly caller: Caller;
}

/** Reads the claims that RFC 9068 section 2.2 requires. */
export function readAccessToken(claims: Claims, key: TokenKey): AccessToken {
  const jti = text(claims, 'jti');
  const issuerUrl = text(claims, 'iss');
  const parties = partiesOf(claims, key);
  return {
    key,
    audiences: audiencesOf(claims),
    validFrom: Math.max(time(claims, 'iat'), claims.nbf === undefined ? 0 : time(claims, 'nbf')),
    confirmation: confirmationOf(claims),
    // In another issuer's token, `cert_serial` and `exchanged_from` do not mean what they do in ours.
    digests: key.outside ? [digestOf.jti(jti), ...namesOf(parties).map(digestOf.id)] : digestsOfToken(claims),
    caller: freezeDeeply({
      ...parties,
      spiffeId: spiffeIdOf(parties.subject),
      issuerUrl,
      scopes: scopesOf(claims),
      expiresAt: time(claims, 'exp'),
      claims,
    }),
  };
}

/** Whether the token rests on the word of that trust domain: one of its parties, or its certificate, is from there. */
export function restsOn({ caller, certificate }: AccessToken, trustDomain: string): boolean {
  return [...namesOf(caller).map(spiffeIdOf), certificate?.id].some((id) => id?.trustDomain.name === trustDomain);
}

function namesOf({ subject, clientId, actors }: Parties): string[] {
  return [subject, clientId, ...actors];
}

function partiesOf(claims: Claims, { outside }: TokenKey): Parties {
  const [subject, clientId, actors] = [text(claims, 'sub'), text(claims, 'client_id'), actorsOf(claims)];
  if (!actors) throw invalidClaim('act');
  const parties = outside ? outsidePartiesOf(outside.issuerUrl, claims) : { subject, clientId, actors };
  if (parties) return parties;
  const rule = 'must be up to 255 ASCII characters, and not SPIFFE IDs';
  throw new VerificationError('invalid_claims', `the sub, client_id and actors of an outside issuer's token ${rule}`);
}

function text(claims: Claims, name: string): string {
  const value = claims[name];
  if (typeof value !== 'string' || value === '') throw invalidClaim(name);
  return value;
}

function time(claims: Claims, name: string): number {
  const seconds = claims[name];
  if (typeof seconds !== 'number' || !Number.isFinite(seconds * SECOND)) throw invalidClaim(name);
  return seconds * SECOND;
}

function audiencesOf({ aud }: Claims): string[] {
  const audiences: unknown[] = Array.isArray(aud) ? aud : [aud];
  if (!audiences.every((audience) => typeof audience === 'string')) throw invalidClaim('aud');
  return audiences;
}

function confirmationOf({ cnf }: Claims): AccessToken['confirmation'] {
  const [member, ...others] = typeof cnf === 'object' && cnf !== null ? Object.entries(cnf as Claims) : [];
  if (!member) throw new VerificationError('unbound_token', 'the token is not bound to a key');
  // With two, the holder of either key might pass, depending on which one a verifier looked at.
  if (others.length > 0) throw new VerificationError('unsupported_binding', 'the token has more than one binding');
  return { method: member[0], value: member[1] };
}

function spiffeIdOf(subject: string): SpiffeId | undefined {
  try {
    return SpiffeId.parse(subject);
  } catch {
    return undefined;
  }
}

function scopesOf({ scope = '' }: Claims): string[] {
  if (typeof scope !== 'string') throw invalidClaim('scope');
  return scope.split(' ').filter((name) => name !== '');
}

function freezeDeeply<T extends object>(root: T): T {
  const pending: unknown[] = [root];
  for (const value of pending) {
    if (typeof value === 'object' && value !== null) pending.push(...Object.values(Object.freeze(value) as Claims));
  }
  return root;
}

function invalidClaim(name: string): VerificationError {
  return new VerificationError('invalid_claims', `the token's ${name} claim is missing or malformed`);
}
