import { Inject, Injectable } from '@nestjs/common';
import { decodeJwt } from 'jose';
import { ClusterApi, type TokenReview } from '../kubernetes/cluster-api.js';
import { Refusal } from '../refusal.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import type { Attestation } from './attestation.js';
import { AUDIENCE, cannotReview, decideReview, rejectedAccountToken } from './decide-review.js';

const MAX_TOKEN_BYTES = 16 * 1024;
const MAX_PENDING_REVIEWS = 1024;

/** Accepts a projected service-account token. The API server is asked every time, so a deleted pod stops renewing. */
@Injectable()
export class ServiceAccounts {
  private pending = 0;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly cluster: ClusterApi,
  ) {}

  async attest(token: string): Promise<Attestation> {
    if (!this.cluster.isConfigured)
      throw rejectedAccountToken('this issuer was started without --kubernetes, and no OidcIssuer has its "iss"');
    if (!namesAudience(token))
      throw rejectedAccountToken(`it must be a JWT with the audience "${AUDIENCE}", or the "iss" of an OidcIssuer`);
    return decideReview(this.settings, await this.review(token));
  }

  private async review(token: string): Promise<TokenReview> {
    if (this.pending >= MAX_PENDING_REVIEWS)
      throw new Refusal('unavailable', 'too many tokens are waiting for the API server; try again');
    this.pending++;
    try {
      return await this.cluster.reviewToken(token, AUDIENCE);
    } catch (cause) {
      throw cannotReview(cause);
    } finally {
      this.pending--;
    }
  }
}

// Unverified, and so no reason to accept a token. It keeps junk, and credentials for the API server, from being passed on.
function namesAudience(token: string): boolean {
  try {
    return token.length <= MAX_TOKEN_BYTES && [decodeJwt(token).aud].flat().includes(AUDIENCE);
  } catch {
    return false;
  }
}
