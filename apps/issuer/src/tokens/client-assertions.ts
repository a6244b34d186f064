import { hash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { SpiffeError } from '@keybound/spiffe';
import { validateJwtSvid, type JwtSvid } from '@keybound/spiffe/jwt-svid';
import { CLOCK, formatDuration, MINUTE, SECOND, type Clock } from '@keybound/timing';
import type { ReplayStore } from '@keybound/verify';
import { Inject, Injectable } from '@nestjs/common';
import { PeerBundles } from '../authority/peer-bundles.js';
import { REPLAY_STORE } from '../dpop/replay-stores.js';
import { Policy } from '../policy/policy.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import type { GatedRequest } from '../transport/gated-request.js';
import type { OAuthForm } from './oauth-form.js';
import type { TokenClient } from './token-client.js';

const ASSERTION_TYPE = 'urn:ietf:params:oauth:client-assertion-type:jwt-spiffe';
// RFC 7523 section 3, item 4. It bounds what a stolen one is worth, and how long a used one is remembered.
const MAX_TIME_LEFT_MS = 10 * MINUTE;
const REPLICA_SKEW_MS = 10 * SECOND;
const JTI = /^[\x21-\x7e]{1,255}$/;

/** Authenticates a client by a JWT-SVID: `spiffe_jwt`, in the OAuth SPIFFE client authentication draft. */
@Injectable()
export class ClientAssertions {
  // A request that is decided again, once this replica has caught up, is no replay of itself.
  private readonly spenders = new WeakSet<GatedRequest>();

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(REPLAY_STORE) private readonly replayStore: ReplayStore,
    private readonly peerBundles: PeerBundles,
    private readonly policy: Policy,
    private readonly revocations: RevocationIndex,
    private readonly issuerUrl: IssuerUrl,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {}

  /** It changes nothing, so a client that is asked for a DPoP nonce can send the same assertion again. */
  async check(form: OAuthForm): Promise<JwtSvid> {
    if (form.required('client_assertion_type') !== ASSERTION_TYPE) {
      throw rejected(`client_assertion_type must be ${ASSERTION_TYPE}`);
    }
    const [token, issuer, now] = [form.required('client_assertion'), this.issuerUrl.value, this.clock.now()];
    const svid = await validateJwtSvid(token, issuer, this.peerBundles.current, now).catch((error: unknown) => {
      throw error instanceof SpiffeError ? rejected(`${error.message}; get a JWT-SVID for ${issuer}`) : error;
    });
    const { id, audiences, expiresAt, claims } = svid;
    // Any other audience could replay it here.
    if (audiences.length > 1) throw rejected(`its only audience must be ${issuer}`);
    if (expiresAt - now > MAX_TIME_LEFT_MS) throw rejected(`it must expire within ${formatDuration(MAX_TIME_LEFT_MS)}`);
    if (claims.jti !== undefined && !(typeof claims.jti === 'string' && JTI.test(claims.jti))) {
      throw rejected('its jti must be 1 to 255 ASCII characters');
    }
    if ((form.optional('client_id') ?? id.toString()) !== id.toString()) {
      throw rejected(`client_id must be ${id}, its subject`);
    }
    this.requireInForce(svid);
    return svid;
  }

  /**
   * The last step before a token is signed. An assertion with a `jti` works once. One without is left usable: a Workload
   * API that gives no `jti` may answer every call with the same JWT-SVID for minutes.
   */
  async spend(svid: JwtSvid, request: GatedRequest): Promise<TokenClient> {
    const { id, expiresAt, claims } = svid;
    if (claims.jti !== undefined && !this.spenders.has(request)) {
      if (!(await this.isFirstUse(svid))) throw rejected('it has been used; get a new JWT-SVID for each request');
      this.spenders.add(request);
    }
    this.requireInForce(svid);
    // Another domain's claims are its own word, and would pass for ours.
    const isOwn = id.trustDomain.equals(this.settings.trustDomain);
    const serial = isOwn && typeof claims.cert_serial === 'string' ? claims.cert_serial : undefined;
    const caller = { ...request.caller, name: id.toString() };
    return { id, caller, serial, validUntil: expiresAt, assertionJti: claims.jti };
  }

  private requireInForce({ id, claims, signedBy }: JwtSvid): void {
    const keys = this.peerBundles.current.bundleFor(id.trustDomain)?.jwtKeys ?? [];
    if (!keys.some((key) => isDeepStrictEqual(key, signedBy))) throw rejected('its key has just been dropped');
    this.revocations.refuseBanned(id);
    if (this.revocations.coversToken({ jti: claims.jti, cert_serial: claims.cert_serial })) {
      throw new Refusal('revoked', `this JWT-SVID of ${id}, or the certificate that it was minted for, is revoked`);
    }
    this.policy.requireClient(id);
  }

  // Not by its text, since anyone can turn an ECDSA signature into a second valid one; and not by `jti` alone, or one
  // domain could use up another's.
  private async isFirstUse({ id, claims, expiresAt }: JwtSvid): Promise<boolean> {
    const name = hash('sha256', `${id} ${claims.jti}`, 'buffer').toString('base64url', 0, 18);
    try {
      return await this.replayStore.add(name, expiresAt + REPLICA_SKEW_MS);
    } catch (cause) {
      throw new Refusal('unavailable', 'client assertions cannot be recorded now; try again shortly', { cause });
    }
  }
}

function rejected(reason: string): Refusal {
  return new Refusal('unauthenticated', `the client assertion was not accepted: ${reason}`);
}
