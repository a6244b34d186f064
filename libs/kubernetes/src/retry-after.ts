import type { IncomingMessage } from 'node:http';
import { MINUTE, SECOND, sleep, type Clock } from '@keybound/timing';

// One wrong header must not stop all renewals for a day.
const LONGEST_PAUSE_MS = MINUTE;

/** The pause that an overloaded API server has asked for (RFC 9110 section 10.2.3). It holds for every request. */
export class RetryAfter {
  private until = -Infinity;

  constructor(private readonly clock: Clock) {}

  get leftMs(): number {
    return Math.max(0, this.until - this.clock.monotonic());
  }

  note({ statusCode, headers }: Pick<IncomingMessage, 'statusCode' | 'headers'>): void {
    if (statusCode !== 429 && statusCode !== 503) return;
    const { 'retry-after': asked = '', date = '' } = headers;
    // A date is measured from the server's own, so that the two clocks need not agree.
    const ms = /^\d+$/.test(asked) ? Number(asked) * SECOND : Date.parse(asked) - Date.parse(date);
    const pauseMs = Number.isNaN(ms) ? (statusCode === 429 ? SECOND : 0) : Math.min(ms, LONGEST_PAUSE_MS);
    this.until = Math.max(this.until, this.clock.monotonic() + pauseMs);
  }

  /** Resolves when the pause is over, or as soon as `signal` aborts. */
  async passed(signal: AbortSignal): Promise<void> {
    while (this.leftMs > 0 && !signal.aborted) await sleep(this.clock, this.leftMs, signal);
  }
}
