import { DAY, SECOND, systemClock, type Cancel, type Clock } from '@keybound/timing';
import type { WatchTrustResponse } from './generated/keybound/v1/trust.js';
import { PolicyList } from './policy-list.js';
import { packDigests, unpackDigests, type Digest } from './revocation-digests.js';

type Message = Pick<WatchTrustResponse, 'revocations' | 'ageMs'> & Partial<Pick<WatchTrustResponse, 'policy'>>;

const SHORTEST_MAX_AGE_MS = 3 * SECOND;
const NO_CHANGES = { snapshot: true, entries: [], removed: Buffer.of() };

/** What is wrong with a `maxFeedAgeMs` option, if anything. */
export function maxFeedAgeProblem(value: unknown): string | undefined {
  const isValid = value === undefined || (typeof value === 'number' && value >= SHORTEST_MAX_AGE_MS && value <= DAY);
  return isValid ? undefined : `maxFeedAgeMs must be a number from ${SHORTEST_MAX_AGE_MS} to ${DAY}`;
}

/** A process's copy of what the issuer has revoked, and how old that copy is. */
export class RevocationList {
  /** What has been withdrawn through policy. It has listeners of its own. */
  readonly policy = new PolicyList();
  private readonly digests = new Set<Digest>();
  /** Entries that the last snapshot lacked, and the time of which its sender must know before that counts. */
  private readonly doubtful = new Set<Digest>();
  private doubtfulUntil = -Infinity;
  private received: { readonly wall: number; readonly monotonic: number; readonly ageMs: number } | undefined;
  private cancelTimer: Cancel | undefined;
  private readonly listeners = new Set<() => void>();

  constructor(
    private readonly maxAgeMs = Infinity,
    private readonly clock: Clock = systemClock,
  ) {}

  /** How long ago the list was last known to be complete. `Infinity` until the issuer has answered. */
  get ageMs(): number {
    if (!this.received) return Infinity;
    const { wall, monotonic, ageMs } = this.received;
    // The monotonic clock stands still while the machine is suspended, which only the wall clock shows. A leap ahead
    // looks the same, and counts until the next heartbeat.
    return ageMs + Math.max(this.clock.now() - wall, this.clock.monotonic() - monotonic);
  }

  /** Whether it is over its maximum age. Without one, it never is. */
  get isStale(): boolean {
    return this.maxAgeMs < Infinity && this.ageMs > this.maxAgeMs;
  }

  hasAny(digests: readonly Digest[]): boolean {
    return this.digests.size > 0 && digests.some((digest) => this.digests.has(digest));
  }

  /** Calls `listener` when the entries have changed or the list has gone stale. It must not throw. */
  onChange(listener: () => void): Cancel {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** Takes each message of the feed, heartbeats included. If it throws, nothing has changed. */
  accept({ revocations, policy, ageMs }: Message): void {
    const added = revocations ? unpackDigests(revocations.added) : [];
    const removed = revocations ? unpackDigests(revocations.removed) : [];
    const monotonic = this.clock.monotonic();
    // A replica that is behind the last one must not take back a revocation of which it has not heard yet.
    const doubtfulUntil = revocations?.snapshot ? (this.received?.monotonic ?? -Infinity) : this.doubtfulUntil;
    const isCurrent = monotonic - ageMs >= doubtfulUntil;
    // An issuer of release 0.1 sends no changes of policy, and so would never take back those of another.
    this.policy.accept(policy ?? (revocations?.snapshot ? NO_CHANGES : undefined), isCurrent);
    this.doubtfulUntil = doubtfulUntil;
    if (revocations?.snapshot) for (const digest of this.digests) this.doubtful.add(digest);
    for (const digest of added) {
      this.digests.add(digest);
      this.doubtful.delete(digest);
    }
    if (isCurrent) {
      for (const digest of this.doubtful) removed.push(digest);
      this.doubtful.clear();
    }
    for (const digest of removed) this.digests.delete(digest);
    // Nor does it make the list any older than it was.
    this.received = { wall: this.clock.now(), monotonic, ageMs: Math.min(ageMs, this.ageMs) };
    this.awaitStaleness();
    if (added.length + removed.length > 0) this.notify();
  }

  /** Starts from a {@link snapshot} that was current `ageMs` ago, as if nothing had been heard since. */
  restore(message: Message): void {
    this.accept(message);
    this.received = {
      wall: this.clock.now() - message.ageMs,
      monotonic: this.clock.monotonic() - message.ageMs,
      ageMs: 0,
    };
  }

  /** Equal lists give equal messages. */
  snapshot(): Pick<WatchTrustResponse, 'revocations' | 'policy'> {
    const added = packDigests([...this.digests].sort());
    return { revocations: { snapshot: true, added, removed: Buffer.of() }, policy: this.policy.snapshot() };
  }

  private awaitStaleness(): void {
    this.cancelTimer?.();
    if (this.maxAgeMs === Infinity) return;
    this.cancelTimer = this.clock.after(Math.max(this.maxAgeMs - this.ageMs, 0) + 1, () => {
      if (this.isStale) this.notify();
      else this.awaitStaleness();
    });
  }

  private notify(): void {
    for (const listener of [...this.listeners]) listener();
  }
}
