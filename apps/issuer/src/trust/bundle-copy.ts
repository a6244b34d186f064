import type { Logger } from '@keybound/daemon';
import { Backoff, SECOND, type Cancel, type Clock } from '@keybound/timing';
import { SerialQueue } from '../storage/serial-queue.js';

interface Place {
  /** For messages. */
  readonly name: string;
  /** Brings the copy up to date, and writes nothing if it is. */
  readonly write: () => Promise<void>;
  /** How often to look for an edit or a deletion, if at all. */
  readonly recheckMs?: number;
}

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

  close(): void {
    this.isClosed = true;
    this.cancelNext?.();
  }

  private async attempt(): Promise<void> {
    const { name, write, recheckMs } = this.place;
    this.cancelNext?.();
    try {
      await write();
      this.problem = undefined;
      this.backoff.reset();
    } catch (err) {
      const problem = `${name} is stale: ${err instanceof Error ? err.message : 'unknown error'}`;
      if (problem !== this.problem) this.log.error({ err, copy: name }, 'cannot publish the bundle');
      this.problem = problem;
    }
    const delayMs = this.problem === undefined ? recheckMs : this.backoff.nextMs();
    if (delayMs !== undefined && !this.isClosed) this.cancelNext = this.clock.after(delayMs, () => void this.update());
  }
}
