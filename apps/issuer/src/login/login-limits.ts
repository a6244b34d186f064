import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { RateLimiter } from '../transport/rate-limiter.js';

const ADDRESSES_AT_FULL_RATE = 10;

/** Anyone can start a sign-in, and each is stored for minutes. This bounds what strangers can put in the database. */
@Injectable()
export class LoginLimits {
  private readonly each: RateLimiter;
  private readonly all: RateLimiter;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    this.each = new RateLimiter(settings.loginRateLimit);
    this.all = new RateLimiter(settings.loginRateLimit * ADDRESSES_AT_FULL_RATE);
  }

  /** For a request that stores something, and needs no credential. */
  chargeStart(caller: Caller): void {
    this.charge(caller, 'start');
    if (!this.all.take('', 1, this.clock.monotonic())) throw this.refusal(ADDRESSES_AT_FULL_RATE, 'in all');
  }

  /** For a public client's token request, whose proof is stored. It has its own allowance, so no flood stops a refresh. */
  chargeToken(caller: Caller): void {
    this.charge(caller, 'token');
  }

  private charge({ address = '' }: Caller, kind: string): void {
    if (!this.each.take(`${kind} ${address}`, 1, this.clock.monotonic())) throw this.refusal(1, 'from one address');
  }

  private refusal(shares: number, scope: string): Refusal {
    const rate = shares * this.settings.loginRateLimit;
    return new Refusal('rate_limited', `over the limit of ${rate} sign-ins a second ${scope} (--login-rate-limit)`);
  }
}
