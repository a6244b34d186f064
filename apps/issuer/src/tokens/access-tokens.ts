import { randomUUID, sign } from 'node:crypto';
import { narrowClaims, standingOf } from '@keybound/protocol';
import type { SpiffeId } from '@keybound/spiffe';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { createLocalJWKSet, errors, jwtVerify, type JWTPayload, type JWTVerifyGetKey } from 'jose';
import { Authority } from '../authority/authority.js';
import type { KeyRing } from '../authority/key-ring.js';
import { Audit, type Events } from '../observability/audit.js';
import type { Audience } from '../policy/audiences.js';
import { PolicyChanges } from '../policy/policy-changes.js';
import { Policy } from '../policy/policy.js';
import type { Caller } from '../request/caller.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { Freshness } from '../storage/freshness.js';
import type { Binding } from './binding.js';
import { decideToken, type TokenRequest, type TokenTerms } from './decide-token.js';
import { delegationClaims, type Delegation } from './delegation.js';
import type { TokenClient, UserGrant } from './token-client.js';

export interface IssuedToken extends Omit<TokenTerms, 'ttlMs'> {
  readonly token: string;
}

type Claims = JWTPayload & { readonly sub: string; readonly jti: string; readonly exp: number; readonly cnf: Binding };

/** Who gets a token, what it is bound to, and where it is good. */
interface Holding {
  readonly caller: Caller;
  readonly cnf: Binding;
  readonly audience: Audience;
}

/** For its audit line. */
type Details = Omit<Events['token issued'], 'jti' | 'audience' | 'scope' | 'expiresAt'>;

/** The JOSE forms of one ring's token keys. */
interface Keys {
  readonly ring: KeyRing;
  readonly encodedHeader: string;
  readonly keySet: JWTVerifyGetKey;
}

const ALGORITHM = 'ES256';
const TYPE = 'at+jwt';

/** Issues and reads RFC 9068 access tokens. There is no way through it to a token without `cnf`. */
@Injectable()
export class AccessTokens {
  private cached: Keys | undefined;

  constructor(
    private readonly authority: Authority,
    private readonly policy: Policy,
    private readonly changes: PolicyChanges,
    private readonly issuerUrl: IssuerUrl,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  /** What the request would get at this moment. It changes nothing. */
  decide(request: TokenRequest): TokenTerms {
    const { bundle, tokenSigner } = this.authority.ring;
    return decideToken({ policy: this.policy, bundle, keyExpiresAt: tokenSigner.expiresAt }, request, this.clock.now());
  }

  /** However it is bound, the token names the certificate that it was asked for with, and is revoked along with it. */
  issue(
    { id, caller, serial, validUntil, assertionJti }: TokenClient,
    cnf: Binding,
    audience: Audience,
    scopes: TokenRequest['scopes'],
    delegation?: Delegation,
  ): IssuedToken {
    this.freshness.requireForTokens();
    const terms = this.decide({
      client: id,
      audience: audience.id,
      scopes,
      subject: delegation?.subject,
      subjectToken: delegation,
      caller,
      validUntil,
    });
    const client = id.toString();
    const claims = {
      sub: client,
      client_id: client,
      cert_serial: serial,
      ...(delegation && delegationClaims(client, delegation)),
    };
    return this.mint(terms, { caller, cnf, audience }, claims, {
      serial,
      assertionJti,
      ...(delegation && {
        subject: delegation.subject,
        actors: [client, ...delegation.actors],
        subjectJti: delegation.tokens[0].jti,
      }),
    });
  }

  /** @param scopes All that the token will have. */
  issueForUser(
    { client, user, grantId, certificate, caller, validUntil }: UserGrant,
    cnf: Binding,
    audience: Audience,
    scopes: readonly string[],
  ): IssuedToken {
    this.freshness.requireForTokens();
    const terms = this.decide({ client, audience: audience.id, scopes, subject: user, validUntil });
    const claims = { sub: user, client_id: client, grant_id: grantId, ...certificate };
    // A revoked grant has no record, and does not get this far. One revoked just now gives a token that is revoked too.
    return this.mint(terms, { caller, cnf, audience }, claims, {
      serial: certificate?.cert_serial,
      subject: user,
      grantId,
    });
  }

  /** The claims of a token that this issuer made, and that has neither expired nor been revoked. */
  async read(token: string): Promise<Claims | undefined> {
    this.freshness.requireForTokens();
    const expected = {
      issuer: this.issuerUrl.value,
      typ: TYPE,
      algorithms: [ALGORITHM],
      requiredClaims: ['sub', 'exp', 'jti', 'cnf'],
      currentDate: new Date(this.clock.now()),
    };
    try {
      const { payload } = await jwtVerify<Claims>(token, this.keys.keySet, expected);
      return this.policy.revocations.coversToken(payload) ? undefined : payload;
    } catch (error) {
      if (error instanceof errors.JOSEError) return undefined;
      throw error;
    }
  }

  /** As {@link read}, but as a verifier sees it: without what policy has withdrawn since. */
  async readInForce(token: string): Promise<Claims | undefined> {
    const claims = await this.read(token);
    if (!claims) return undefined;
    const standing = standingOf(claims, this.changes.entries);
    return standing.isWithdrawn ? undefined : narrowClaims(claims, standing);
  }

  private mint(
    { scopes, iat, exp }: TokenTerms,
    { caller, cnf, audience }: Holding,
    parties: JWTPayload,
    details: Details,
  ): IssuedToken {
    const [service, jti, scope] = [audience.id.toString(), randomUUID(), scopes.join(' ')];
    const token = this.sign({
      iss: this.issuerUrl.value,
      // With the ID beside an alias, a service recognises its tokens without being told its aliases.
      aud: audience.alias === undefined ? service : [audience.alias, service],
      iat,
      exp,
      jti,
      scope: scope || undefined,
      cnf,
      ...parties,
    });
    const expiresAt = new Date(exp * SECOND).toISOString();
    this.audit.record('token issued', caller, {
      jti,
      audience: service,
      scope,
      ...details,
      ...('jkt' in cnf && cnf),
      expiresAt,
    });
    return { token, scopes, iat, exp };
  }

  // RFC 7515 section 7.1. jose signs through WebCrypto, which takes over twice as long.
  private sign(claims: JWTPayload): string {
    const { ring, encodedHeader } = this.keys;
    const input = `${encodedHeader}.${encodeJson(claims)}`;
    const signature = sign('sha256', Buffer.from(input), {
      key: ring.tokenSigner.privateKey,
      dsaEncoding: 'ieee-p1363',
    });
    return `${input}.${signature.toString('base64url')}`;
  }

  private get keys(): Keys {
    const { ring } = this.authority;
    if (this.cached?.ring !== ring) {
      const encodedHeader = encodeJson({ alg: ALGORITHM, typ: TYPE, kid: ring.tokenSigner.kid });
      this.cached = { ring, encodedHeader, keySet: createLocalJWKSet({ keys: [...ring.tokenKeys] }) };
    }
    return this.cached;
  }
}

export function isMeantFor({ aud }: Claims, service: SpiffeId): boolean {
  return [aud].flat().includes(service.toString());
}

function encodeJson(value: object): string {
  return Buffer.from(JSON.stringify(value)).toString('base64url');
}
