import { degraded, unable, type Finding } from '@keybound/daemon';
import { IssuerError } from '@keybound/protocol';
import { SECOND, type Clock } from '@keybound/timing';
import type { Verifier } from '@keybound/verify';

// Three heartbeats.
const LONGEST_HEALTHY_AGE_MS = 30 * SECOND;

/** Whether revocations are reaching the verifier. Without `--max-feed-age` it goes on serving when they are not. */
export class FeedHealth {
  private failure: { readonly at: number; readonly message: string } | undefined;

  constructor(private readonly clock: Clock) {}

  /** Takes each of the verifier's errors. */
  note(error: unknown): void {
    if (error instanceof IssuerError) this.failure = { at: this.clock.monotonic(), message: error.message };
  }

  check({ ready, feedAgeMs }: Pick<Verifier, 'ready' | 'feedAgeMs'>): Finding | undefined {
    const { failure } = this;
    const isCutOff = failure !== undefined && feedAgeMs > this.clock.monotonic() - failure.at;
    const detail = isCutOff ? `: ${failure.message}` : '';
    if (!ready) return unable(`the issuer's keys and revocations are missing or out of date${detail}`);
    if (!isCutOff && feedAgeMs <= LONGEST_HEALTHY_AGE_MS) return undefined;
    return degraded(
      `what was revoked in the last ${Math.ceil(feedAgeMs / SECOND)} seconds may still be admitted${detail}`,
    );
  }
}
