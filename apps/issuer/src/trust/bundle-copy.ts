import type { Logger } from '@keybound/daemon';
import { Backoff, formatDuration, SECOND, type Cancel, type Clock } from '@keybound/timing';
import { SerialQueue } from '../storage/serial-queue.js';

interface Place {
  /** What to say, before the cause, if it cannot be written. */
  readonly warning: string;
  /** Brings the copy up to date, and writes nothing if it is. */
  readonly write: () => Promise<void>;
  /** How often to look for an edit or a deletion, if at all. */
  readonly recheckMs?: number;
}

// An administrator who waits longer would give up, and not learn that the rotation has happened.
export const CONFIRM_WITHIN_MS = 15 * SECOND;

/** One place where the roots are kept for others to read. A write that fails is tried again until it works. */
export class BundleCopy {
  /** Why the copy may hold other roots than the issuer does. */
  problem: string | undefined;
  private readonly queue = new SerialQueue();
  private readonly backoff = new Backoff({ firstMs: 100, maxMs: 5 * SECOND });
  private waiting: Promise<void> | undefined;
  private cancelNext: Cancel | undefined;
  private isClosed = false;

  constructor(
    private readonly place: Place,
    private readonly clock: Clock,
    private readonly log: Logger,
  ) {}

  /** Resolves after an attempt that begins after this call. It never rejects: see {@link problem}. */
  update(): Promise<void> {
    return (this.waiting ??= this.queue.run(() => {
      this.waiting = undefined;
      return this.isClosed ? Promise.resolve() : this.attempt();
    }));
  }

  /** Updates it, and resolves in good time to why it is not known to be current. */
  confirm(): Promise<string | undefined> {
    return new Promise((resolve) => {
      const late = `${this.place.warning}: its write has taken over ${formatDuration(CONFIRM_WITHIN_MS)}`;
      const cancel = this.clock.after(CONFIRM_WITHIN_MS, () => resolve(late));
      void this.update().then(() => {
        cancel();
        resolve(this.problem);
      });
    });
  }

  close(): void {
    this.isClosed = true;
    this.cancelNext?.();
  }

  private async attempt(): Promise<void> {
    const { warning, write, recheckMs } = this.place;
    this.cancelNext?.();
    try {
      await write();
      this.problem = undefined;
      this.backoff.reset();
    } catch (err) {
      const problem = `${warning}: ${err instanceof Error ? err.message : 'unknown error'}`;
      if (problem !== this.problem) this.log.error({ err }, 'cannot publish the bundle');
      this.problem = problem;
    }
    const delayMs = this.problem === undefined ? recheckMs : this.backoff.nextMs();
    if (delayMs !== undefined && !this.isClosed) this.cancelNext = this.clock.after(delayMs, () => void this.update());
  }
}
