import { SECOND, type Cancel, type Clock } from '@keybound/timing';

const LONGEST_TIMER_MS = 5 * SECOND;

/**
 * The end of a span of time, by whichever clock gets there first. The wall clock can be set back, and the monotonic one
 * stands still while the machine is suspended. A deadline that only the wall clock has passed returns when that does.
 */
export class Deadline {
  private constructor(
    private readonly clock: Clock,
    private readonly wall: number,
    private readonly monotonic: number,
  ) {}

  static in(clock: Clock, delayMs: number): Deadline {
    return new Deadline(clock, clock.now() + delayMs, clock.monotonic() + delayMs);
  }

  get leftMs(): number {
    return Math.min(this.wall - this.clock.now(), this.monotonic - this.clock.monotonic());
  }

  get hasPassed(): boolean {
    return this.leftMs <= 0;
  }

  plus(delayMs: number): Deadline {
    return new Deadline(this.clock, this.wall + delayMs, this.monotonic + delayMs);
  }

  /** Calls back once it has passed, or soon after `orIf` holds, and never synchronously. */
  onPass(callback: () => void, orIf?: () => boolean): Cancel {
    const wait = (): Cancel =>
      this.clock.after(Math.max(0, Math.min(this.leftMs, LONGEST_TIMER_MS)), () => {
        if (this.hasPassed || orIf?.()) callback();
        else cancel = wait();
      });
    let cancel = wait();
    return () => cancel();
  }
}
