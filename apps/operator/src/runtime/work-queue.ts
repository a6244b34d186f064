import { Backoff, MINUTE, SECOND, type Cancel, type Clock } from '@keybound/timing';

export interface WorkQueueOptions {
  /** Brings one key to its wanted state, from what is known now. If it rejects, it is tried again. */
  readonly reconcile: (key: string) => Promise<void>;
  readonly concurrency: number;
  readonly clock: Clock;
  readonly onResult: (key: string, failure?: { readonly error: unknown }) => void;
}

const PACE = { passes: 20, perMs: 5 * SECOND };
const LEAP = { atLeastMs: 2 * SECOND, checkEveryMs: 5 * SECOND };

/**
 * Keys that need work. A key is queued once however often it is added, and is never worked on twice at once. One that
 * fails waits out a backoff of its own, so it delays no other. One that keeps coming back is paced, since a write that
 * never has the effect wanted, through a wrong clock or another writer, raises the event that leads to the next.
 */
export class WorkQueue {
  private readonly ready = new Set<string>();
  private readonly active = new Map<string, { again: boolean; readonly done: Promise<void> }>();
  private readonly failing = new Map<string, Backoff>();
  /** By the monotonic clock. */
  private readonly later = new Map<string, number>();
  // One timer for all keys: there can be tens of thousands waiting for their renewal.
  private timer: { readonly time: number; readonly cancel: Cancel } | undefined;
  private window = { start: -Infinity, passes: new Map<string, number>() };
  private running = false;
  /** The wall clock less the monotonic one. */
  private offset: number;

  constructor(private readonly options: WorkQueueOptions) {
    this.offset = options.clock.now() - options.clock.monotonic();
  }

  get depth(): number {
    return this.ready.size;
  }

  /** Whether no key is waiting, being worked on, or put off. */
  get isIdle(): boolean {
    return this.ready.size + this.active.size + this.later.size === 0;
  }

  add(key: string): void {
    const work = this.active.get(key);
    if (work) work.again = true;
    else this.ready.add(key);
    this.pump();
  }

  /** Adds the key after a delay, unless it is worked on sooner; each pass schedules anew. */
  addAfter(key: string, delayMs: number): void {
    const time = this.options.clock.monotonic() + delayMs;
    if (time >= (this.later.get(key) ?? Infinity)) return;
    this.later.set(key, time);
    this.wakeAt(time);
  }

  /** The same, at `time` by the wall clock. */
  addAt(key: string, time: number): void {
    this.addAllAfterLeap();
    this.addAfter(key, time - this.options.clock.now());
  }

  /** For when the likely cause of the failures has passed. */
  retryFailed(): void {
    for (const [key, backoff] of this.failing) {
      backoff.reset();
      this.add(key);
    }
  }

  start(): void {
    this.running = true;
    this.pump();
  }

  /** Waits for the work under way, and forgets the rest. */
  async stop(): Promise<void> {
    this.running = false;
    await Promise.all([...this.active.values()].map(({ done }) => done));
    for (const keys of [this.ready, this.failing, this.later]) keys.clear();
    this.timer?.cancel();
    this.timer = undefined;
  }

  private pump(): void {
    while (this.running && this.active.size < this.options.concurrency) {
      const { value: key } = this.ready.values().next();
      if (key === undefined) return;
      this.ready.delete(key);
      if (!this.admit(key)) continue;
      this.later.delete(key);
      // Not at once, so that the key counts as active by the time its reconciler can add keys.
      this.active.set(key, { again: false, done: Promise.resolve(key).then((next) => this.work(next)) });
    }
  }

  /** Counts a pass, or else puts the key off until the next window. */
  private admit(key: string): boolean {
    const now = this.options.clock.monotonic();
    if (now - this.window.start >= PACE.perMs) this.window = { start: now, passes: new Map() };
    const { start, passes } = this.window;
    const count = passes.get(key) ?? 0;
    if (count < PACE.passes) passes.set(key, count + 1);
    else this.addAfter(key, start + PACE.perMs - now);
    return count < PACE.passes;
  }

  private async work(key: string): Promise<void> {
    const { reconcile, onResult } = this.options;
    try {
      await reconcile(key);
      this.failing.delete(key);
      onResult(key);
    } catch (error) {
      const backoff = this.failing.get(key) ?? new Backoff({ firstMs: 200, maxMs: MINUTE });
      this.failing.set(key, backoff);
      this.addAfter(key, backoff.nextMs());
      onResult(key, { error });
    }
    if (this.active.get(key)?.again) this.ready.add(key);
    this.active.delete(key);
    this.pump();
  }

  // What was decided by the wall clock before it leapt, either way, must be decided again.
  private addAllAfterLeap(): void {
    const offset = this.options.clock.now() - this.options.clock.monotonic();
    if (Math.abs(offset - this.offset) < LEAP.atLeastMs) return;
    this.offset = offset;
    for (const key of [...this.active.keys(), ...this.later.keys()]) this.add(key);
  }

  private wakeAt(time: number): void {
    if (time >= (this.timer?.time ?? Infinity)) return;
    const { clock } = this.options;
    const delayMs = Math.min(Math.max(0, time - clock.monotonic()), LEAP.checkEveryMs);
    this.timer?.cancel();
    this.timer = { time: clock.monotonic() + delayMs, cancel: clock.after(delayMs, () => this.addDue()) };
  }

  private addDue(): void {
    const now = this.options.clock.monotonic();
    let next = Infinity;
    this.timer = undefined;
    this.addAllAfterLeap();
    for (const [key, time] of this.later) {
      if (time > now) next = Math.min(next, time);
      else if (this.later.delete(key)) this.add(key);
    }
    // The pause keeps this scan to a few a second when many keys fall due close together.
    this.wakeAt(Math.max(next, now + 50));
  }
}
