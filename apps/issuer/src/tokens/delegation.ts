import { Refusal } from '../refusal.js';

/** What a subject token passes on to the token for which it is exchanged. */
export interface Delegation {
  readonly subject: string;
  /** Those who have acted for the subject so far, the latest first. */
  readonly actors: readonly string[];
  /** What can be revoked of the subject token, and then of each token before it. */
  readonly tokens: readonly [{ readonly jti: string }, ...object[]];
  /** In milliseconds since the epoch. */
  readonly expiresAt: number;
}

interface Act {
  readonly sub: string;
  readonly act: Act | undefined;
}

/** RFC 8693 section 4.1: the outermost `act` is the current actor. */
export function delegationClaims(actor: string, { subject, actors, tokens }: Delegation): object {
  const earlier = actors.reduceRight<Act | undefined>((act, sub) => ({ sub, act }), undefined);
  return { sub: subject, act: { sub: actor, act: earlier }, exchanged_from: tokens };
}

export function rejectedSubjectToken(reason: string): Refusal {
  return new Refusal('invalid_subject_token', `the subject token was not accepted: ${reason}`);
}
