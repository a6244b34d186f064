import { digestsOfToken, type Digest, type IssueTokenResponse } from '@keybound/protocol';
import { Backoff, MINUTE, SECOND, sleep, type Cancel, type Clock } from '@keybound/timing';
import { Deadline } from '../deadline.js';
import { waitAtMost } from '../wait.js';

interface Token {
  readonly value: string;
  readonly keyId: string | undefined;
  readonly digests: readonly Digest[];
  /** From here on it might expire on its way to the server, or by the server's clock. */
  readonly staleAt: Deadline;
  readonly expiresAt: Deadline;
  /** Its `iat` and `exp`, which are by the issuer's clock. */
  readonly dated: { readonly from: number; readonly until: number };
}

export interface Surroundings {
  readonly clock: Clock;
  /** Told of failures that no caller is waiting to hear of. */
  readonly onError: (error: unknown) => void;
}

const IDLE_MS = 15 * MINUTE;
/** How far apart two clocks may be. */
const SKEW_MS = MINUTE;
const MISDATED_RETRY_MS = 10 * SECOND;
const LONGEST_PATIENCE_MS = SECOND;
const PAUSE_AFTER_FAILURE_MS = 100;

/** The token for one certificate, audience and set of scopes. It is kept fresh for as long as it is being used. */
export class TokenSlot {
  /** By the monotonic clock, as are the other plain times here. */
  lastUsedAt: number;
  private token: Token | undefined;
  private pending: Promise<Token> | undefined;
  private askedAt = -Infinity;
  private pausedUntil = -Infinity;
  private stopped = false;
  private cancelRefresh: Cancel | undefined;
  private readonly backoff = new Backoff({ firstMs: 250, maxMs: 10 * SECOND });

  constructor(
    private readonly issue: () => Promise<IssueTokenResponse>,
    private readonly surroundings: Surroundings,
  ) {
    this.lastUsedAt = surroundings.clock.monotonic();
  }

  get hasToken(): boolean {
    return this.token !== undefined;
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
    return this.surroundings.clock.monotonic() - this.lastUsedAt < IDLE_MS;
  }

  async use(): Promise<string> {
    const { clock } = this.surroundings;
    const now = (this.lastUsedAt = clock.monotonic());
    const { token } = this;
    // Either clock may be the wrong one, so a misdated token is used, and another is asked for now and then.
    const wantsAnother = token && now - this.askedAt >= MISDATED_RETRY_MS && this.isMisdated(token);
    if (token && !token.staleAt.hasPassed && !wantsAnother) return token.value;
    if (this.leftMs <= 0) return (await this.fetch()).value;
    // A fresher one is worth a short wait, but an issuer that hangs must not use up what is left of this one.
    await waitAtMost(Deadline.in(clock, Math.min(this.leftMs / 2, LONGEST_PATIENCE_MS)), this.fetch());
    // It may have been dropped meanwhile.
    return this.currentValue ?? (await this.fetch()).value;
  }

  /** Forgets the token, so that the next use gets another. */
  drop(): void {
    this.token = undefined;
    this.cancelRefresh?.();
  }

  /** Gets a new token. Concurrent callers share one request. */
  fetch(): Promise<Token> {
    return (this.pending ??= this.request().finally(() => (this.pending = undefined)));
  }

  /** Ends background refreshes. Calls that are already under way can still get a token. */
  stop(): void {
    this.stopped = true;
    this.cancelRefresh?.();
  }

  private get currentValue(): string | undefined {
    return this.token?.value;
  }

  private async request(): Promise<Token> {
    const { clock } = this.surroundings;
    // Refusals are not cached, so that a new policy works at once. The pause keeps a retry loop off the issuer.
    if (clock.monotonic() < this.pausedUntil) await sleep(clock, this.pausedUntil - clock.monotonic());
    this.askedAt = clock.monotonic();
    const sentAt = Deadline.in(clock, 0);
    const { accessToken, expiresInSeconds } = await this.issue().catch((error: unknown) => {
      this.pausedUntil = clock.monotonic() + PAUSE_AFTER_FAILURE_MS;
      throw error;
    });
    const lifetime = expiresInSeconds * SECOND;
    const token = {
      value: accessToken,
      ...labelsOf(accessToken),
      expiresAt: sentAt.plus(lifetime),
      staleAt: sentAt.plus(lifetime - Math.min(lifetime / 4, SKEW_MS)),
    };
    this.backoff.reset();
    const held = this.token;
    // An issuer whose clock has leapt must not cost the workload a token that services accept.
    if (held && !held.staleAt.hasPassed && !this.isMisdated(held) && this.isMisdated(token)) {
      this.refreshAt(sentAt.plus(MISDATED_RETRY_MS));
      return held;
    }
    this.token = token;
    this.refreshAt(sentAt.plus(Math.max(lifetime / 2, SECOND)));
    return token;
  }

  /** Whether a service with this machine's clock would refuse it. */
  private isMisdated({ dated }: Token): boolean {
    const now = this.surroundings.clock.now();
    return now < dated.from - SKEW_MS || now >= dated.until;
  }

  private refreshAt(time: Deadline): void {
    const { clock, onError } = this.surroundings;
    this.cancelRefresh?.();
    if (this.stopped || !this.token || time.leftMs >= this.leftMs) return;
    this.cancelRefresh = time.onPass(() => {
      if (!this.inUse) return;
      this.fetch().catch((error: unknown) => {
        if (!this.stopped) onError(error);
        this.refreshAt(Deadline.in(clock, this.backoff.nextMs()));
      });
    });
  }
}

// The token is this workload's own, straight from the issuer, and nothing is granted on the strength of this.
function labelsOf(token: string): Pick<Token, 'keyId' | 'digests' | 'dated'> {
  const decode = (part = '') => JSON.parse(Buffer.from(part, 'base64url').toString()) as Record<string, unknown>;
  const time = (seconds: unknown, otherwise: number) => (typeof seconds === 'number' ? seconds * SECOND : otherwise);
  const [header, payload] = token.split('.');
  try {
    const [{ kid }, claims] = [decode(header), decode(payload)];
    const dated = { from: time(claims.iat, 0), until: time(claims.exp, Infinity) };
    return { keyId: typeof kid === 'string' ? kid : undefined, digests: digestsOfToken(claims), dated };
  } catch {
    return { keyId: undefined, digests: [], dated: { from: 0, until: Infinity } };
  }
}
