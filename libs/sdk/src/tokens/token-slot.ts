import { IssuerError, type Digest, type IssueTokenResponse, type PolicyList } from '@keybound/protocol';
import { Backoff, MINUTE, SECOND, sleep, type Cancel, type Clock } from '@keybound/timing';
import { Deadline } from '../deadline.js';
import { waitAtMost } from '../wait.js';
import { fitnessOf, heldToken, labelsOf, SKEW_MS, type Fitness, type HeldToken } from './held-token.js';
import type { TokenRequest } from './token-request.js';

export interface Surroundings {
  readonly clock: Clock;
  /** Told of failures that no caller is waiting to hear of. */
  readonly onError: (error: unknown) => void;
  /** The changes of policy at the issuer that gives the token. */
  readonly policyFor?: (request: TokenRequest) => PolicyList | undefined;
  /** Told of each new token. */
  readonly onToken?: ((request: TokenRequest) => void) | undefined;
}

const IDLE_MS = 15 * MINUTE;
const MISDATED_RETRY_MS = 10 * SECOND;
// The feed is this far behind the issuer, so a new token too can look unfit for a moment.
const UNFIT_RETRY_MS = 300;
const LONGEST_PATIENCE_MS = SECOND;
const PAUSE_AFTER_FAILURE_MS = 100;

/** The token for one certificate, audience and set of scopes. It is kept fresh for as long as it is being used. */
export class TokenSlot {
  /** By the monotonic clock, as are the other plain times here. */
  lastUsedAt: number;
  isPinned = false;
  private token: HeldToken | undefined;
  private pending: Promise<HeldToken> | undefined;
  private askedAt = -Infinity;
  private pausedUntil = -Infinity;
  private stopped = false;
  /** Whether a refresh was left out because the token was idle. */
  private isOverdue = false;
  /** The issuer's answer to the last request, if that was a refusal. */
  private refusal: IssuerError | undefined;
  private cancelRefresh: Cancel | undefined;
  private readonly backoff = new Backoff({ firstMs: 250, maxMs: 10 * SECOND });
  // With long lifetimes, access that is gone for good would otherwise be asked for hundreds of times.
  private readonly refusedBackoff = new Backoff({ firstMs: SECOND, maxMs: MINUTE });

  constructor(
    readonly wanted: TokenRequest,
    private readonly issue: (request: TokenRequest) => Promise<IssueTokenResponse>,
    private readonly surroundings: Surroundings,
  ) {
    this.lastUsedAt = surroundings.clock.monotonic();
  }

  get hasToken(): boolean {
    return this.token !== undefined;
  }

  get value(): string | undefined {
    return this.token?.value;
  }

  /** 0 without a token. */
  get leftMs(): number {
    return this.token?.expiresAt.leftMs ?? 0;
  }

  /** The `kid` of the key that signed it. */
  get keyId(): string | undefined {
    return this.token?.keyId;
  }

  /** Revoking any of these ends it. */
  get digests(): readonly Digest[] {
    return this.token?.digests ?? [];
  }

  get inUse(): boolean {
    return this.isPinned || this.surroundings.clock.monotonic() - this.lastUsedAt < IDLE_MS;
  }

  async use(): Promise<string> {
    const { clock } = this.surroundings;
    const now = (this.lastUsedAt = clock.monotonic());
    const { token } = this;
    if (token && !token.staleAt.hasPassed && !this.wantsAnother(token, now - this.askedAt)) {
      if (this.isOverdue) this.refreshSoon();
      return token.value;
    }
    if (this.leftMs <= 0) return (await this.fetch()).value;
    // A fresher one is worth a short wait, but an issuer that hangs must not use up what is left of this one, or
    // hold up every call.
    const patienceMs = LONGEST_PATIENCE_MS - (this.pending ? now - this.askedAt : 0);
    await waitAtMost(Deadline.in(clock, Math.min(this.leftMs / 2, patienceMs)), this.fetch());
    // The issuer says why. The token stays, so that giving the access back costs no request.
    if (this.refusal && this.fitness === 'withdrawn') throw this.refusal;
    // It may have been dropped meanwhile.
    return this.value ?? (await this.fetch()).value;
  }

  /** Keeps a token ready from now on, even if no call needs it. */
  pin(): void {
    this.isPinned = true;
    if (!this.token) this.refreshSoon();
  }

  /** Takes a token from an earlier run. Only the wall clock can say how much is left of it. */
  restore(value: string): void {
    const { clock } = this.surroundings;
    const { from, until } = labelsOf(value).dated;
    const token = heldToken(value, Deadline.in(clock, Math.min(from - clock.now(), 0)), until - from);
    if (until === Infinity || this.isMisdated(token)) return;
    this.token = token;
    this.refreshAt(token.expiresAt.plus((from - until) / 2));
  }

  /** For when policy has changed. A token that is not in use waits for its next call. */
  replaceIfOutdated(): void {
    if (this.fitness === 'outdated') this.refreshSoon();
  }

  /** Forgets the token, so that the next use gets another. */
  drop(): void {
    this.token = undefined;
    this.refreshSoon();
  }

  /** Gets a new token. Concurrent callers share one request. */
  fetch(): Promise<HeldToken> {
    return (this.pending ??= this.request().finally(() => (this.pending = undefined)));
  }

  /** Ends background refreshes. Calls that are already under way can still get a token. */
  stop(): void {
    this.stopped = true;
    this.cancelRefresh?.();
  }

  private get fitness(): Fitness {
    return this.token ? fitnessOf(this.token, this.wanted, this.surroundings.policyFor?.(this.wanted)) : 'fit';
  }

  private wantsAnother(token: HeldToken, sinceAskedMs: number): boolean {
    const { fitness } = this;
    if (fitness === 'withdrawn' && this.refusal) return true;
    if (fitness !== 'fit') return sinceAskedMs >= UNFIT_RETRY_MS;
    // Either clock may be the wrong one, so a misdated token is used, and another is asked for now and then.
    return sinceAskedMs >= MISDATED_RETRY_MS && this.isMisdated(token);
  }

  private async request(): Promise<HeldToken> {
    const { clock } = this.surroundings;
    // Refusals are not cached, so that a new policy works at once. The pause keeps a retry loop off the issuer.
    if (clock.monotonic() < this.pausedUntil) await sleep(clock, this.pausedUntil - clock.monotonic());
    this.askedAt = clock.monotonic();
    const sentAt = Deadline.in(clock, 0);
    const { accessToken, expiresInSeconds } = await this.issue(this.wanted).catch((error: unknown) => {
      this.pausedUntil = clock.monotonic() + PAUSE_AFTER_FAILURE_MS;
      this.refusal = error instanceof IssuerError && !error.retryable ? error : undefined;
      throw error;
    });
    const lifetime = expiresInSeconds * SECOND;
    const token = heldToken(accessToken, sentAt, lifetime);
    this.refusal = undefined;
    this.backoff.reset();
    this.refusedBackoff.reset();
    const held = this.token;
    // An issuer whose clock has leapt must not cost the workload a token that services accept.
    if (held && !held.staleAt.hasPassed && !this.isMisdated(held) && this.isMisdated(token)) {
      this.refreshAt(sentAt.plus(MISDATED_RETRY_MS));
      return held;
    }
    this.token = token;
    this.refreshAt(sentAt.plus(Math.max(lifetime / 2, SECOND)));
    this.surroundings.onToken?.(this.wanted);
    return token;
  }

  /** Whether a service with this machine's clock would refuse it. */
  private isMisdated({ dated }: HeldToken): boolean {
    const now = this.surroundings.clock.now();
    return now < dated.from - SKEW_MS || now >= dated.until;
  }

  private refreshSoon(): void {
    this.refreshAt(Deadline.in(this.surroundings.clock, 0));
  }

  private refreshAt(time: Deadline): void {
    const { clock, onError } = this.surroundings;
    this.cancelRefresh?.();
    this.isOverdue = false;
    if (this.stopped || (!this.isPinned && (!this.token || time.leftMs >= this.leftMs))) return;
    this.cancelRefresh = time.onPass(() => {
      this.isOverdue = !this.inUse;
      if (this.isOverdue) return;
      this.fetch().catch((error: unknown) => {
        if (!this.stopped) onError(error);
        this.refreshAt(Deadline.in(clock, (this.refusal ? this.refusedBackoff : this.backoff).nextMs()));
      });
    });
  }
}
