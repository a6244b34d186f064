import { at, type Cancel, type Clock } from '@keybound/timing';
import type { AccessToken } from './access-token.js';
import type { VerificationError } from './verification-error.js';

type Verdict = (token: AccessToken) => VerificationError | undefined;

/** The work that is going on under tokens which may yet be withdrawn. */
export class Watches {
  private readonly reviews = new Set<(verdict?: Verdict) => void>();

  constructor(private readonly clock: Clock) {}

  /** Calls `onEnd` once, and never synchronously, when a review finds a reason. One is due at `reviewAt`. */
  add(
    token: AccessToken,
    reasonToEnd: Verdict,
    onEnd: (reason: VerificationError) => void,
    reviewAt: number | undefined,
  ): Cancel {
    const review = (verdict?: Verdict) => {
      const reason = reasonToEnd(token) ?? verdict?.(token);
      if (!reason || !this.reviews.has(review)) return;
      stop();
      onEnd(reason);
    };
    const cancelTimer = reviewAt === undefined ? undefined : at(this.clock, reviewAt, review);
    const stop = () => {
      cancelTimer?.();
      this.reviews.delete(review);
    };
    this.reviews.add(review);
    if (reasonToEnd(token)) queueMicrotask(review);
    return stop;
  }

  /** @param verdict A further reason to end, for the work that is going on now and for no later work. */
  review(verdict?: Verdict): void {
    // Each on its own, so that an `onEnd` that throws cannot spare the other streams.
    for (const review of this.reviews) queueMicrotask(() => review(verdict));
  }
}
