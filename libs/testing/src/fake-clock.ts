import { setImmediate } from 'node:timers/promises';
import type { Cancel, Clock } from '@keybound/timing';

interface Timer {
  readonly due: number;
  readonly callback: () => void;
}

/** A clock that moves only when told. As on a real machine, timers count elapsed time and not the wall clock. */
export class FakeClock implements Clock {
  private elapsed = 0;
  private readonly timers = new Set<Timer>();

  constructor(private start = Date.now()) {}

  now(): number {
    return this.start + this.elapsed;
  }

  monotonic(): number {
    return this.elapsed;
  }

  after(delayMs: number, callback: () => void): Cancel {
    const timer = { due: this.elapsed + delayMs, callback };
    this.timers.add(timer);
    return () => this.timers.delete(timer);
  }

  /** Lets time pass, running each timer that falls due and the promise callbacks that it sets off. */
  async advance(ms: number): Promise<void> {
    const end = this.elapsed + ms;
    for (;;) {
      await setImmediate();
      const [timer] = [...this.timers].filter(({ due }) => due <= end).sort((a, b) => a.due - b.due);
      if (!timer) break;
      this.timers.delete(timer);
      this.elapsed = Math.max(this.elapsed, timer.due);
      timer.callback();
    }
    this.elapsed = end;
  }

  /** Moves the wall clock and no timer, as when a machine wakes from suspension or its time is set. */
  jump(ms: number): void {
    this.start += ms;
  }
}
