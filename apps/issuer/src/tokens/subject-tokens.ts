import { actorsOf, audienceOfToken, earlierTokensOf, outsidePartiesOf } from '@keybound/protocol';
import type { SpiffeId } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import { Injectable } from '@nestjs/common';
import type { JWTPayload } from 'jose';
import { OutsideIssuers } from '../attestation/outside-issuers.js';
import { Audiences } from '../policy/audiences.js';
import { Policy } from '../policy/policy.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { AccessTokens, isMeantFor } from './access-tokens.js';
import { rejectedSubjectToken, type Delegation } from './delegation.js';

const MAX_TOKEN_BYTES = 16 * 1024;
const OUTSIDE_JTI = /^[\x21-\x7e]{1,255}$/;

/**
 * Verifies the token that a service presents for exchange (RFC 8693). The service must be its audience, and is not
 * asked for the key that the token is bound to, which is its caller's.
 */
@Injectable()
export class SubjectTokens {
  constructor(
    private readonly tokens: AccessTokens,
    private readonly outsideIssuers: OutsideIssuers,
    private readonly audiences: Audiences,
    private readonly policy: Policy,
    private readonly revocations: RevocationIndex,
  ) {}

  async accept(token: string, service: SpiffeId): Promise<Delegation> {
    if (token.length > MAX_TOKEN_BYTES) throw rejectedSubjectToken(`it is over the limit of ${MAX_TOKEN_BYTES} bytes`);
    const delegation = (await this.own(token, service)) ?? (await this.outside(token, service));
    // One answer for all of these, so that finding someone else's token teaches nothing about it.
    if (!delegation) {
      const source = 'from this issuer or from an OidcIssuer with allowExchange';
      throw rejectedSubjectToken(
        `it must be an access token for ${service}, ${source}, and neither expired nor revoked, nor withdrawn by policy`,
      );
    }
    return delegation;
  }

  /** Whether one of this issuer's tokens came from an exchange, and its subject or an actor has gone since. */
  hasBrokenLink(claims: JWTPayload): boolean {
    const actors = actorsOf(claims) ?? [];
    return actors.length > 0 && this.policy.brokenLinkAmong([claims.sub ?? '', ...actors]) !== undefined;
  }

  private async own(token: string, service: SpiffeId): Promise<Delegation | undefined> {
    const claims = await this.tokens.readInForce(token);
    const actors = claims && actorsOf(claims);
    if (!actors || !isMeantFor(claims, service)) return undefined;
    const { sub: subject, jti, client_id, cert_serial, cert_id_hash, grant_id, exp } = claims;
    const link = { jti, client_id, cert_serial, cert_id_hash, grant_id, alias: audienceOfToken(claims).alias };
    return { subject, actors, tokens: [link, ...earlierTokensOf(claims)], expiresAt: exp * SECOND };
  }

  private async outside(token: string, service: SpiffeId): Promise<Delegation | undefined> {
    const verified = await this.outsideIssuers
      .verifyForExchange(token, (audience) => this.audiences.standsFor(audience, service))
      .catch((error: unknown) => {
        const isBad = error instanceof Refusal && error.reason === 'invalid_proof';
        throw isBad ? new Refusal('invalid_subject_token', error.message) : error;
      });
    if (!verified) return undefined;
    const { jti, exp = 0, may_act: mayAct } = verified.claims;
    const parties = outsidePartiesOf(verified.issuer.spec.issuerUrl, verified.claims);
    if (!parties || typeof jti !== 'string' || !OUTSIDE_JTI.test(jti)) {
      throw rejectedSubjectToken(
        'it needs a jti, sub and client_id of up to 255 ASCII characters, and can name no SPIFFE ID',
      );
    }
    // RFC 8693 section 4.4.
    if (mayAct !== undefined && (mayAct as JWTPayload | null)?.sub !== service.toString()) {
      throw rejectedSubjectToken('its may_act names another party');
    }
    if (this.revocations.coversToken({ jti, client_id: parties.clientId })) return undefined;
    // Nothing else is carried over: its other claims are that issuer's word, and would pass for ours.
    return { subject: parties.subject, actors: parties.actors, tokens: [{ jti }], expiresAt: exp * SECOND };
  }
}
