// An issuer cannot tell a wall clock that is a year ahead from having been off for a year. So it works by the wall
// clock at once, but erases only by settled time, which is never later than the true time. Settled time moves with the
// monotonic clock, and crosses a gap only when the wall clock has stood by its claim for a whole probation.
import { SECOND } from '@keybound/timing';

export interface Reckoning {
  /** The time that has surely come. It is never later than the wall clock. */
  readonly settledAt: number;
  /** What settled time will be if the probation ends now. Without a gap it is the same as `settledAt`. */
  readonly claimedAt: number;
  /** How long the issuer has run since the wall clock made that claim. */
  readonly heldMs: number;
  /** The latest that the wall clock has ever shown, and so the latest date that anything can have been issued with. */
  readonly latestAt: number;
}

/** A quick restart or a small correction is believed at once. Whatever is erased has a wider margin than this. */
const TOLERANCE_MS = 10 * SECOND;

export function reckoningAt(time: number): Reckoning {
  return { settledAt: time, claimedAt: time, heldMs: 0, latestAt: time };
}

/** The reckoning after the issuer has run for `ranMs` more by the monotonic clock, with the wall clock showing `now`. */
export function reckon(before: Reckoning, ranMs: number, now: number, probationMs: number): Reckoning {
  const latestAt = Math.max(before.latestAt, now);
  const [claimedAt, heldMs] = [before.claimedAt + ranMs, before.heldMs + ranMs];
  const newClaim = (settledAt: number) => ({ settledAt, claimedAt: now, heldMs: 0, latestAt });

  const wasSetBack = now < claimedAt - TOLERANCE_MS;
  if (wasSetBack) return newClaim(now - (before.settledAt + ranMs) <= TOLERANCE_MS ? now : before.settledAt + ranMs);

  const settledAt = heldMs >= probationMs ? claimedAt : before.settledAt + ranMs;
  if (now - settledAt <= TOLERANCE_MS) return { settledAt: now, claimedAt: now, heldMs, latestAt };

  // A further gap waits its turn, so an issuer that is stopped every night still gets to the end of each probation.
  const isOnProbation = claimedAt > settledAt;
  return isOnProbation ? { settledAt, claimedAt: Math.min(claimedAt, now), heldMs, latestAt } : newClaim(settledAt);
}
