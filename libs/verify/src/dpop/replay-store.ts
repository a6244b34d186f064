import { SECOND, systemClock, type Clock } from '@keybound/timing';

/** Remembers which DPoP proofs have been used. The replicas of a service must share one. */
export interface ReplayStore {
  /**
   * Records `id` until `expiresAt`, in milliseconds since the epoch, and says whether it was new. Of any number of calls
   * with one `id`, at once or not, at most one may give `true`. If it cannot tell, it throws, and the caller gets 503.
   */
  add(id: string, expiresAt: number): boolean | Promise<boolean>;
}

/** The records that expire in one second. `keepUntil` is by the monotonic clock. */
interface Batch {
  readonly ids: string[];
  keepUntil: number;
}

/** In seconds since the epoch, both ends included. */
interface Span {
  readonly from: number;
  readonly to: number;
}

const MAX_SPANS = 8;

/** For a single process. When it is full it refuses new proofs, and forgets none. */
export class MemoryReplayStore implements ReplayStore {
  private readonly ids = new Set<string>();
  private readonly bySecond = new Map<number, Batch>();
  private sweptAt = NaN;
  /** Not one mark: after a spell with the clock ahead, that would refuse every proof until the wrong date came. */
  private forgotten: readonly Span[] = [];

  /** @param capacity How many proofs it holds: up to 10,000,000. Default: 1,000,000. */
  constructor(capacity?: number);
  /** @internal */
  constructor(capacity: number | undefined, clock: Clock);
  constructor(
    private readonly capacity = 1_000_000,
    private readonly clock: Clock = systemClock,
  ) {
    if (!Number.isInteger(capacity) || capacity < 1 || capacity > 10_000_000) {
      throw new TypeError('the capacity must be a whole number from 1 to 10,000,000');
    }
  }

  /** See {@link ReplayStore.add}. */
  add(id: string, expiresAt: number): boolean {
    this.sweep();
    const second = Math.ceil(expiresAt / SECOND);
    if (this.ids.has(id)) return false;
    if (this.forgotten.some(({ from, to }) => from <= second && second <= to)) {
      throw new Error('the clock has gone back to a time whose proofs are forgotten');
    }
    if (this.ids.size >= this.capacity) throw new Error(`the replay store is full, at ${this.capacity} proofs`);
    const batch = this.bySecond.get(second) ?? { ids: [], keepUntil: -Infinity };
    batch.ids.push(id);
    batch.keepUntil = Math.max(batch.keepUntil, this.clock.monotonic() + expiresAt - this.clock.now());
    this.bySecond.set(second, batch);
    this.ids.add(id);
    return true;
  }

  // Both clocks must agree that a record's time is over, or a wall clock that leapt ahead would empty the store.
  private sweep(): void {
    const now = Math.floor(this.clock.now() / SECOND);
    if (now === this.sweptAt) return;
    this.sweptAt = now;
    const monotonic = this.clock.monotonic();
    for (const [second, { ids, keepUntil }] of this.bySecond) {
      if (second > now || keepUntil > monotonic) continue;
      for (const id of ids) this.ids.delete(id);
      this.bySecond.delete(second);
      this.forgotten = including(this.forgotten, second);
    }
  }
}

/** When there are too many spans, the two that are closest become one. */
function including(known: readonly Span[], second: number): Span[] {
  if (known.some(({ from, to }) => from <= second && second <= to)) return [...known];
  const spans = [...known, { from: second, to: second }].sort((a, b) => a.from - b.from);
  if (spans.length <= MAX_SPANS) return spans;
  const gaps = spans.map(({ to }, index) => (spans[index + 1]?.from ?? Infinity) - to);
  const closest = gaps.indexOf(Math.min(...gaps));
  const ends = spans.slice(closest, closest + 2).flatMap(({ from, to }) => [from, to]);
  spans.splice(closest, 2, { from: Math.min(...ends), to: Math.max(...ends) });
  return spans;
}
