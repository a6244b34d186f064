import { MINUTE, SECOND, type Clock } from '@keybound/timing';
import { Violation } from './violation.js';

interface Timer {
  readonly due: number;
  readonly callback: () => void;
}

const MAX_TIMERS_AT_ONCE = 1000;

/**
 * Resolves when the process has nothing left to do: no file, no signature and no promise is under way. Only Node
 * knows that, so the simulation needs a process to itself.
 */
export function idle(): Promise<void> {
  return new Promise((resolve) => process.once('beforeExit', () => setImmediate(resolve)));
}

/** The true time, and the clock of the issuer's machine, which may be wrong. */
export class VirtualTime {
  /** How far the machine's wall clock is ahead. */
  errorMs = 0;
  private timers = new Set<Timer>();

  constructor(public now: number) {}

  get wall(): number {
    return this.now + this.errorMs;
  }

  /** The clock of a new process. No timer of an earlier one fires again. */
  newClock(): Clock {
    const [startedAt, timers] = [this.now, (this.timers = new Set<Timer>())];
    return {
      now: () => this.wall,
      monotonic: () => this.now - startedAt,
      after: (delayMs, callback) => {
        const timer = { due: this.now + delayMs, callback };
        timers.add(timer);
        return () => timers.delete(timer);
      },
    };
  }

  /**
   * Moves on in one stride, and then runs each timer that is due, one at a time and to its end. To the issuer that is
   * a stall, in which a loop that polls every second has one turn and not millions.
   */
  async stride(ms: number): Promise<void> {
    this.now += ms;
    for (let count = 0; count < MAX_TIMERS_AT_ONCE; count++) {
      const [timer] = [...this.timers].filter(({ due }) => due <= this.now).sort((a, b) => a.due - b.due);
      if (!timer) return;
      this.timers.delete(timer);
      timer.callback();
      await idle();
    }
    throw new Violation('it recovers within a minute', 'its timers keep firing while no time passes');
  }

  /** Waits for `work` and all that it sets off, and lets time pass if it needs that. */
  async finish<T>(work: Promise<T>): Promise<T> {
    const progress = { isDone: false };
    const done = () => (progress.isDone = true);
    work.then(done, done);
    await idle();
    for (const deadline = this.now + MINUTE; !progress.isDone; await this.stride(SECOND)) {
      if (this.now >= deadline) throw new Violation('it recovers within a minute', 'it hangs');
    }
    return work;
  }
}
