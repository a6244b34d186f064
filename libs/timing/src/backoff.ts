import { sleep, type Clock } from './clock.js';

interface BackoffOptions {
  readonly firstMs: number;
  readonly maxMs: number;
}

/** Delays that double up to a ceiling. Each is jittered, so that clients which failed together retry apart. */
export class Backoff {
  private failures = 0;

  constructor(private readonly options: BackoffOptions) {}

  nextMs(): number {
    const ceiling = Math.min(this.options.firstMs * 2 ** this.failures++, this.options.maxMs);
    return ceiling * (0.5 + Math.random() / 2);
  }

  reset(): void {
    this.failures = 0;
  }
}

interface KeepRunningOptions extends BackoffOptions {
  readonly clock: Clock;
  readonly signal: AbortSignal;
  readonly onError: (error: unknown) => void;
}

/**
 * Runs `task` again whenever it ends or fails, until `signal` aborts. The task calls `progressed` when it has done
 * useful work, which brings the delay before its next run back to the shortest.
 */
export async function keepRunning(
  task: (progressed: () => void) => Promise<void>,
  { clock, signal, onError, ...delays }: KeepRunningOptions,
): Promise<void> {
  const backoff = new Backoff(delays);
  // Being async, it turns a synchronous throw into a failure like any other.
  const attempt = async () => task(() => backoff.reset());
  while (!signal.aborted) {
    await attempt().catch((error: unknown) => {
      if (!signal.aborted) onError(error);
    });
    // Elapsed time, not the wall clock: a clock that is set back an hour must not put off the retry by an hour.
    await sleep(clock, backoff.nextMs(), signal);
  }
}
