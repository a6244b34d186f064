import { randomUUID } from 'node:crypto';
import { SECOND, type Cancel, type Clock } from '@keybound/timing';
import { asError } from '../outage.js';
import type { ReplayStore } from './replay-store.js';

export const PROBE_INTERVAL_MS = 2 * SECOND;
// As long as a new proof's record: after an eviction, Redis is trusted with a shorter one only much later.
const PROBE_LIFETIME_MS = 70 * SECOND;

/** A replay store that knows whether it works. It writes a record of its own now and then, so it needs no traffic to tell. */
export class WatchedStore implements ReplayStore {
  /** Why the last write failed, if it did. */
  failure: string | undefined;
  private cancelTimer: Cancel | undefined;
  private isClosed = false;

  private constructor(
    private readonly store: ReplayStore,
    private readonly clock: Clock,
  ) {}

  /** Resolves after the first write, even a failed one. */
  static async start(store: ReplayStore, clock: Clock): Promise<WatchedStore> {
    const watched = new WatchedStore(store, clock);
    await watched.probe();
    return watched;
  }

  async add(id: string, expiresAt: number): Promise<boolean> {
    try {
      const isNew = await this.store.add(id, expiresAt);
      this.failure = undefined;
      return isNew;
    } catch (error) {
      this.failure = asError(error).message;
      throw error;
    }
  }

  close(): void {
    this.isClosed = true;
    this.cancelTimer?.();
  }

  private async probe(): Promise<void> {
    await this.add(randomUUID(), this.clock.now() + PROBE_LIFETIME_MS).catch(() => undefined);
    if (!this.isClosed) this.cancelTimer = this.clock.after(PROBE_INTERVAL_MS, () => void this.probe());
  }
}
