import { randomUUID } from 'node:crypto';
import { SvidServiceService, type MintJwtSvidResponse } from '@keybound/protocol';
import { CLOCK, MINUTE, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { SignJWT } from 'jose';
import { Authority } from '../authority/authority.js';
import { requireCallerUnder } from '../authority/stale-caller.js';
import { Audit } from '../observability/audit.js';
import { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import { requireSvid, type SvidCaller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Freshness } from '../storage/freshness.js';
import { GrpcRouter } from '../transport/grpc-router.js';

// Whoever has a JWT-SVID can use it, and other people's validators know nothing of revocation.
const MAX_TTL_MS = 5 * MINUTE;
const MAX_AUDIENCES = 8;
const MAX_AUDIENCE_BYTES = 2048;
const AUDIENCE = /^\P{Cc}+$/u;

/** Gives the holder of an X.509-SVID the same identity as a JWT-SVID. */
@Injectable()
export class JwtSvidRpc {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly authority: Authority,
    private readonly policy: Policy,
    private readonly audit: Audit,
    private readonly freshness: Freshness,
    router: GrpcRouter,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    router.unary(SvidServiceService.mintJwtSvid, ({ audiences }, caller) => this.mint(requireSvid(caller), audiences));
  }

  private async mint(caller: SvidCaller, requested: readonly string[]): Promise<MintJwtSvidResponse> {
    const { id, serial } = caller.svid;
    const { bundle, jwtSvidSigner: signer } = this.authority.ring;
    this.freshness.requireForTokens();
    // A federated workload has none, so these keys never vouch for another domain's ID.
    this.policy.requireIdentity(id);
    requireCallerUnder(bundle, caller);
    const audiences = checkAudiences(requested);
    const now = this.clock.now();
    const latest = Math.min(now + Math.min(this.settings.tokenTtl, MAX_TTL_MS), caller.validUntil, signer.expiresAt);
    const [iat, exp] = [Math.floor(now / SECOND), Math.floor(latest / SECOND)];
    if (exp <= iat) throw new Refusal('unavailable', 'the client certificate or the JWT-SVID key is about to expire');
    const [spiffeId, jti] = [id.toString(), randomUUID()];
    const token = await new SignJWT({ sub: spiffeId, aud: audiences, iat, exp, jti, cert_serial: serial })
      .setProtectedHeader({ alg: 'ES256', kid: signer.kid, typ: 'JWT' })
      .sign(signer.privateKey);
    const expiresAt = new Date(exp * SECOND).toISOString();
    this.audit.record('jwt-svid issued', caller, { jti, audiences, serial, expiresAt });
    return { token, spiffeId, expiresAt: exp };
  }
}

function checkAudiences(audiences: readonly string[]): string[] {
  if (audiences.length === 0 || audiences.length > MAX_AUDIENCES) {
    throw new Refusal('invalid_request', `audiences: give 1 to ${MAX_AUDIENCES}`);
  }
  if (Buffer.byteLength(audiences.join('')) > MAX_AUDIENCE_BYTES) {
    throw new Refusal('invalid_request', `audiences: at most ${MAX_AUDIENCE_BYTES} bytes together`);
  }
  if (!audiences.every((audience) => AUDIENCE.test(audience))) {
    throw new Refusal('invalid_request', 'audiences: none can be empty or have a control character');
  }
  return [...new Set(audiences)];
}
