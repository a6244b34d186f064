export type Cancel = () => void;

/** Every time in Keybound is in milliseconds since the epoch, unless its name gives another unit. */
export interface Clock {
  /** The wall clock, which can be wrong, and can leap either way. */
  now(): number;
  /** Milliseconds from some fixed moment. Setting the wall clock does not move it, so ages and deadlines go by it. */
  monotonic(): number;
  /** Calls back once, after a delay. A pending callback does not keep the process alive. */
  after(delayMs: number, callback: () => void): Cancel;
}

/** Names the {@link Clock} in a program that injects its dependencies. */
export const CLOCK = Symbol('Clock');

export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after(delayMs, callback) {
    const timer = setTimeout(callback, delayMs).unref();
    return () => clearTimeout(timer);
  },
};

/** Keeps the process alive, as the clock's timers do not, until the returned function is called. */
export function holdProcess(): Cancel {
  const timer = setInterval(() => undefined, 2 ** 30);
  return () => clearInterval(timer);
}

// Timers stand still while a machine is suspended and overflow after 24.8 days, so a long wait is made of short ones.
const LONGEST_TIMER_MS = 5000;

/** Calls back once the wall clock has reached `time`, and never synchronously. */
export function at(clock: Clock, time: number, callback: () => void): Cancel {
  const wait = (): Cancel =>
    clock.after(Math.max(0, Math.min(time - clock.now(), LONGEST_TIMER_MS)), () => {
      if (clock.now() >= time) callback();
      else cancel = wait();
    });
  let cancel = wait();
  return () => cancel();
}

/** Resolves at `time`, or as soon as `signal` aborts. It never rejects. */
export function sleepUntil(clock: Clock, time: number, signal?: AbortSignal): Promise<void> {
  return waitFor((wake) => at(clock, time, wake), signal);
}

/** Resolves after `delayMs`, whatever the wall clock does, or as soon as `signal` aborts. It never rejects. */
export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return waitFor((wake) => clock.after(delayMs, wake), signal);
}

/** Resolves when the timer that `start` sets calls back, or as soon as `signal` aborts. */
export function waitFor(start: (wake: () => void) => Cancel, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const wake = () => {
      cancel();
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const cancel = start(wake);
    if (signal?.aborted) wake();
    else signal?.addEventListener('abort', wake);
  });
}
