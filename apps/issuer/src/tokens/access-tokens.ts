import { randomUUID, sign } from 'node:crypto';
import type { SpiffeId } from '@keybound/spiffe';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { createLocalJWKSet, errors, jwtVerify, type JWTPayload, type JWTVerifyGetKey } from 'jose';
import { Authority } from '../authority/authority.js';
import type { KeyRing } from '../authority/key-ring.js';
import { Audit, type Events } from '../observability/audit.js';
import type { Audience } from '../policy/audiences.js';
import { Policy, type TokenGrant } from '../policy/policy.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { Freshness } from '../storage/freshness.js';
import type { Binding } from './binding.js';
import { delegationClaims, type Delegation } from './delegation.js';
import type { TokenClient, UserGrant } from './token-client.js';

export interface IssuedToken {
  readonly token: string;
  readonly scopes: readonly string[];
  /** In seconds since the epoch, as in the token. */
  readonly iat: number;
  readonly exp: number;
}

type Claims = JWTPayload & { readonly sub: string; readonly jti: string; readonly exp: number; readonly cnf: Binding };

/** What has been decided about a token. */
interface Terms extends TokenGrant {
  readonly caller: Caller;
  readonly cnf: Binding;
  readonly audience: Audience;
  readonly validUntil: number;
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
    private readonly revocations: RevocationIndex,
    private readonly issuerUrl: IssuerUrl,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  /** However it is bound, the token names the certificate that it was asked for with, and is revoked along with it. */
  issue(
    { id, caller, serial, validUntil, assertionJti }: TokenClient,
    cnf: Binding,
    audience: Audience,
    requestedScopes: readonly string[],
    delegation?: Delegation,
  ): IssuedToken {
    this.freshness.requireForTokens();
    const { scopes, ttlMs } = this.policy.grantToken(id, audience.id, requestedScopes, delegation?.subject);
    const subjectEnd = delegation?.expiresAt ?? Infinity;
    if (Math.floor(subjectEnd / SECOND) <= this.clock.now() / SECOND) {
      throw new Refusal('invalid_subject_token', 'the subject token has expired');
    }
    const client = id.toString();
    const claims = {
      sub: client,
      client_id: client,
      cert_serial: serial,
      ...(delegation && delegationClaims(client, delegation)),
    };
    return this.mint({ caller, cnf, audience, scopes, ttlMs, validUntil: Math.min(validUntil, subjectEnd) }, claims, {
      serial,
      assertionJti,
      ...(delegation && {
        subject: delegation.subject,
        actors: [client, ...delegation.actors],
        subjectJti: delegation.tokens[0].jti,
      }),
    });
  }

  /** @param scopes All that the token will have. Unlike a workload, a client that asks for none gets none. */
  issueForUser(
    { client, user, grantId, svid, caller, validUntil }: UserGrant,
    cnf: Binding,
    audience: Audience,
    scopes: readonly string[],
  ): IssuedToken {
    this.freshness.requireForTokens();
    const { ttlMs } = this.policy.grantUserToken(client, audience.id, scopes, user);
    const claims = { sub: user, client_id: client, grant_id: grantId, ...svid };
    // A revoked grant has no record, and does not get this far. One revoked just now gives a token that is revoked too.
    return this.mint({ caller, cnf, audience, scopes, ttlMs, validUntil }, claims, {
      serial: svid?.cert_serial,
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
      return this.revocations.coversToken(payload) ? undefined : payload;
    } catch (error) {
      if (error instanceof errors.JOSEError) return undefined;
      throw error;
    }
  }

  private mint(
    { caller, cnf, audience, scopes, ttlMs, validUntil }: Terms,
    parties: JWTPayload,
    details: Details,
  ): IssuedToken {
    const now = this.clock.now();
    const iat = Math.floor(now / SECOND);
    const exp = Math.floor(Math.min(now + ttlMs, validUntil, this.authority.ring.tokenSigner.expiresAt) / SECOND);
    if (exp <= iat) throw new Refusal('unavailable', "the client's credential or the token key is about to expire");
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
