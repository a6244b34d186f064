import type { Logger } from '@keybound/daemon';
import { keyOf, type Resource } from '@keybound/resources';
import { CLOCK, keepRunning, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { LOG } from '../observability/audit.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { ResourceStore } from '../policy/resource-store.js';
import { RevocationIndex, type Revocation } from '../policy/revocation-index.js';
import { CLOCK_SKEW_MS } from '../policy/token-horizon.js';
import { SettledTime } from '../storage/settled-time.js';
import { Horizons } from './horizons.js';

// Long enough for a renewal that crossed the revocation, on whichever replica, to be on record.
const SETTLE_MS = 5 * SECOND;

/** Removes each Revocation once nothing that it covers can be valid. While none is due, it runs no query. */
@Injectable()
export class RevocationExpiry implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly pending = new Map<
    Revocation,
    { readonly since: number; reviewAt: number; horizon?: number | undefined }
  >();
  private readonly closing = new AbortController();

  constructor(
    @Inject(LOG) private readonly log: Logger,
    private readonly resources: ResourceIndex,
    private readonly revocations: RevocationIndex,
    private readonly store: ResourceStore,
    private readonly horizons: Horizons,
    private readonly time: SettledTime,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    resources.follow('Revocation', (before, after) => {
      if (before) this.pending.delete(before);
      if (after) this.pending.set(after, { since: clock.now(), reviewAt: time.read().settled + SETTLE_MS });
    });
  }

  onApplicationBootstrap(): void {
    void keepRunning((progressed) => this.sweep(this.time.read().settled).then(progressed), {
      clock: this.clock,
      signal: this.closing.signal,
      onError: (err) => this.log.warn({ err }, 'cannot remove expired revocations'),
      firstMs: 2 * SECOND,
      maxMs: 30 * SECOND,
    });
  }

  onModuleDestroy(): void {
    this.closing.abort();
  }

  /** @param settled Never the wall clock, which a moment's leap would take past every horizon. */
  async sweep(settled: number): Promise<void> {
    const lapsed = new Set<Resource>();
    for (const [revocation, entry] of this.pending) {
      if (settled < entry.reviewAt || this.closing.signal.aborted) continue;
      // Its records may have been pruned since the last review.
      entry.horizon = (await this.horizons.of(revocation, entry.since)) ?? entry.horizon;
      entry.reviewAt = (entry.horizon ?? Infinity) + CLOCK_SKEW_MS;
      if (settled < entry.reviewAt) continue;
      if (this.resources.isFromCluster(keyOf(revocation))) this.retire(revocation);
      else lapsed.add(revocation);
    }
    // One that has been edited meanwhile is another object, and stays.
    if (lapsed.size > 0) await this.store.deleteIf([...lapsed].map(keyOf), (stored) => lapsed.has(stored));
  }

  // The operator would put a cluster's resource back, so that stays, and only leaves the list that verifiers hold.
  private retire(revocation: Revocation): void {
    this.pending.delete(revocation);
    this.revocations.drop(revocation);
  }
}
