import type { ResourceOf } from '@keybound/resources';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import {
  createLocalJWKSet,
  decodeJwt,
  errors,
  jwtVerify,
  type JSONWebKeySet,
  type JWTPayload,
  type JWTVerifyGetKey,
} from 'jose';
import { ResourceIndex } from '../policy/resource-index.js';
import { Refusal } from '../refusal.js';
import { discoveredAt, providerKeys } from './provider-keys.js';

type OidcIssuer = ResourceOf<'OidcIssuer'>;
type Entry = [OidcIssuer, JWTVerifyGetKey];

export interface VerifiedJwt {
  readonly issuer: OidcIssuer;
  readonly claims: JWTPayload;
}

const ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
  'Ed25519',
];
const MAX_TOKEN_BYTES = 16 * 1024;
const CLOCK_TOLERANCE_SECONDS = 30;

/** Verifies the JWTs of configured OidcIssuers. What a verified token is good for is the caller's question. */
@Injectable()
export class OutsideIssuers {
  private readonly keys = new Map<OidcIssuer, JWTVerifyGetKey>();

  constructor(
    index: ResourceIndex,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    index.follow('OidcIssuer', (before, after) => {
      if (before) this.keys.delete(before);
      if (after) this.keys.set(after, keysOf(after, clock));
    });
  }

  /** Whether the token claims to be from one of them. That is unverified, and only says which way to check it. */
  recognises(token: string): boolean {
    return this.namedBy(unverifiedClaims(token)).length > 0;
  }

  /** @throws Refusal `invalid_proof`, or `unavailable` if the provider's keys cannot be fetched. */
  async verify(token: string): Promise<VerifiedJwt> {
    return this.verifyWith(this.choose(unverifiedClaims(token)), token);
  }

  /**
   * Verifies an RFC 9068 token under an OidcIssuer with `allowExchange`, whose audience `isOwnAudience` accepts.
   * `undefined` if there is none. It throws as {@link verify} does.
   */
  async verifyForExchange(
    token: string,
    isOwnAudience: (audience: string) => boolean,
  ): Promise<VerifiedJwt | undefined> {
    const chosen = this.matching(unverifiedClaims(token)).find(
      ([{ spec }]) => spec.allowExchange === true && isOwnAudience(spec.audience),
    );
    return chosen && this.verifyWith(chosen, token, 'at+jwt');
  }

  private async verifyWith([issuer, keys]: Entry, token: string, typ?: string): Promise<VerifiedJwt> {
    const { payload } = await jwtVerify(token, keys, {
      issuer: issuer.spec.issuerUrl,
      audience: issuer.spec.audience,
      algorithms: ALGORITHMS,
      typ,
      requiredClaims: ['exp'],
      currentDate: new Date(this.clock.now()),
      clockTolerance: CLOCK_TOLERANCE_SECONDS,
    }).catch((error: unknown) => {
      if (error instanceof Refusal) throw error;
      const isAboutClaim = error instanceof errors.JWTExpired || error instanceof errors.JWTClaimValidationFailed;
      throw rejectedJwt(isAboutClaim ? error.message : `it is not signed by a key of ${issuer.spec.issuerUrl}`);
    });
    if (!this.keys.has(issuer)) throw new Refusal('unavailable', 'the OidcIssuer has just changed; try again');
    return { issuer, claims: payload };
  }

  private choose(claims: JWTPayload): Entry {
    const [chosen, ...others] = this.matching(claims);
    if (!chosen) throw rejectedJwt('no OidcIssuer has both its "iss" and its "aud"');
    if (others.length > 0) throw rejectedJwt('it has the audiences of several OidcIssuers');
    return chosen;
  }

  private matching(claims: JWTPayload): Entry[] {
    const audiences = [claims.aud].flat();
    return this.namedBy(claims).filter(([{ spec }]) => audiences.includes(spec.audience));
  }

  private namedBy({ iss }: JWTPayload): Entry[] {
    return [...this.keys].filter(([{ spec }]) => spec.issuerUrl === iss);
  }
}

export function rejectedJwt(reason: string): Refusal {
  return new Refusal('invalid_proof', `the OIDC token was not accepted: ${reason}`);
}

function keysOf({ spec: { issuerUrl, caCertificates, jwks } }: OidcIssuer, clock: Clock): JWTVerifyGetKey {
  return jwks === undefined
    ? providerKeys(issuerUrl, discoveredAt(issuerUrl, caCertificates), clock)
    : createLocalJWKSet(JSON.parse(jwks) as JSONWebKeySet);
}

function unverifiedClaims(token: string): JWTPayload {
  try {
    return token.length <= MAX_TOKEN_BYTES ? decodeJwt(token) : {};
  } catch {
    return {};
  }
}
