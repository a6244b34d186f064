import { DAY, MINUTE } from '@keybound/timing';
import { signsJwts } from '../authority/key-lifecycle.js';
import type { KeyRing } from '../authority/key-ring.js';
import type { SettledTime } from '../storage/settled-time.js';

/** The most that --max-token-ttl can be. */
export const LONGEST_TOKEN_MS = DAY;
/** To a verifier whose clock is this far behind, what has just expired is still valid. */
export const CLOCK_SKEW_MS = MINUTE;

/** When every token that was issued by `issuedBy` has expired. Tokens are not on record, so it errs on the late side. */
export function tokenHorizon(issuedBy: number, maxTokenTtl: number, time: SettledTime, { keys }: KeyRing): number {
  const { latest, latestBeforeStart = -Infinity } = time;
  // A clock that has been ahead may have dated a token later than now.
  const wasAhead = latest > time.read().now;
  // Before this start, --max-token-ttl may have been longer.
  const earlier = Math.max(wasAhead ? latest + maxTokenTtl : 0, latestBeforeStart + LONGEST_TOKEN_MS);
  const keysEnd = keys.map(({ purpose, expiresAt }) => (signsJwts(purpose) ? expiresAt : 0));
  return Math.max(issuedBy + maxTokenTtl, Math.min(earlier, Math.max(...keysEnd)));
}
