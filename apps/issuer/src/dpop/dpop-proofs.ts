import type { Logger } from '@keybound/daemon';
import { SpiffeId } from '@keybound/spiffe';
import { CLOCK, type Clock } from '@keybound/timing';
import { VerificationError, type IncomingRequest, type ReplayStore } from '@keybound/verify';
import { ProofChecker } from '@keybound/verify/internal';
import { Inject, Injectable } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { LOG } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { REPLAY_STORE } from './replay-stores.js';

/** Says which key a token is to be bound to. A proof says nothing about who the client is. */
@Injectable()
export class DpopProofs {
  private cached: { readonly nonceSecret: string | undefined; readonly checker: ProofChecker } | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(LOG) private readonly log: Logger,
    @Inject(REPLAY_STORE) private readonly replayStore: ReplayStore,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly authority: Authority,
    private readonly issuerUrl: IssuerUrl,
  ) {}

  /**
   * The thumbprint of the key that the request proves, or `undefined` if it has no `DPoP` header (RFC 9449 section 5).
   * Authenticate the client first, so that strangers cannot fill the replay store. It can be asked again for one request.
   */
  async keyOf(request: IncomingRequest): Promise<string | undefined> {
    if (!ProofChecker.isOffered(request)) return undefined;
    try {
      return await this.checker.check(request);
    } catch (error) {
      if (!(error instanceof VerificationError)) throw error;
      const { code, message, dpopNonce } = error;
      const reason = code === 'unavailable' || code === 'use_dpop_nonce' ? code : 'invalid_dpop_proof';
      throw new Refusal(reason, message, { dpopNonce });
    }
  }

  // Made late, once the issuer's URL is known; and again if the stored keys are encrypted anew.
  private get checker(): ProofChecker {
    const { trustDomain, dpopNonces, dpopMaxAge: maxAgeMs, dpopMaxLead: maxLeadMs } = this.settings;
    const nonceSecret = dpopNonces ? this.authority.ring.nonceSecret() : undefined;
    if (!this.cached || this.cached.nonceSecret !== nonceSecret) {
      const options = {
        origins: this.issuerUrl.origins,
        replayStore: this.replayStore,
        nonceSecret,
        maxAgeMs,
        maxLeadMs,
      };
      const onError = (err: unknown) => this.log.warn({ err }, 'cannot record DPoP proofs');
      const checker = new ProofChecker(SpiffeId.ofIssuer(trustDomain).toString(), options, {
        clock: this.clock,
        onError,
      });
      this.cached = { nonceSecret, checker };
    }
    return this.cached.checker;
  }
}
