import { degraded, type Health } from '@keybound/daemon';
import { MINUTE, SECOND, type Clock } from '@keybound/timing';
import type { ReplayStore } from '@keybound/verify';
import { memoryReplayStoreOn, WatchedStore } from '@keybound/verify/internal';
import type { OnApplicationShutdown } from '@nestjs/common';
import type { IssuerSettings } from '../settings.js';
import type { Database } from '../storage/database.js';

/** Injects the issuer's {@link ReplayStore}. */
export const REPLAY_STORE = Symbol('ReplayStore');

const PRUNE_INTERVAL_MS = 5 * SECOND;
const PRUNE_BATCH = 10_000;
// Two replicas can each be a minute from the database's clock, in opposite directions.
const SKEW_MS = 2 * MINUTE;
// Longer than any proof is accepted for.
const PAUSE_AFTER_LEAP_MS = 10 * MINUTE;
const INSERT = 'INSERT INTO dpop_proofs (id, expires_at) VALUES ($1, $2) ON CONFLICT DO NOTHING RETURNING id';
const EXPIRED = `SELECT id FROM dpop_proofs WHERE expires_at < $1 LIMIT ${PRUNE_BATCH} FOR UPDATE SKIP LOCKED`;

/** Memory serves only on SQLite, where the lock on the data folder rules out a second issuer. */
export async function openReplayStore(
  { redisUrl }: IssuerSettings,
  database: Database,
  clock: Clock,
  health: Health,
): Promise<ReplayStore & Partial<OnApplicationShutdown>> {
  if (!redisUrl) return database.isShared ? new PostgresReplayStore(database, clock) : memoryReplayStoreOn(clock);
  const { RedisReplayStore } = await import('@keybound/verify/redis');
  const redis = await RedisReplayStore.connect(redisUrl());
  const store = await WatchedStore.start(redis, clock);
  health.add('replay-store', () =>
    degraded(store.failure && `requests with a DPoP proof or a client assertion are refused: ${store.failure}`),
  );
  return {
    add: (id, expiresAt) => store.add(id, expiresAt),
    onApplicationShutdown() {
      store.close();
      redis.close();
    },
  };
}

class PostgresReplayStore implements ReplayStore {
  private pruneAt = -Infinity;
  private clockOffset: number;

  constructor(
    private readonly database: Database,
    private readonly clock: Clock,
  ) {
    this.clockOffset = clock.now() - clock.monotonic();
  }

  async add(id: string, expiresAt: number): Promise<boolean> {
    if (this.clock.monotonic() >= this.pruneAt) await this.prune();
    const rows = await this.database.transaction((manager) =>
      manager.query<unknown[]>(INSERT, [id, Math.ceil(expiresAt)]),
    );
    return rows.length === 1;
  }

  // Those who add rows also delete them, so an issuer that sees no proofs runs no statement.
  private async prune(): Promise<void> {
    const [now, monotonic] = [this.clock.now(), this.clock.monotonic()];
    // A clock that leaps together with the database's, as on one machine, passes the check against it.
    const hasLeapt = now - monotonic - this.clockOffset > MINUTE;
    this.clockOffset = now - monotonic;
    this.pruneAt = monotonic + (hasLeapt ? PAUSE_AFTER_LEAP_MS : PRUNE_INTERVAL_MS);
    if (hasLeapt) return;
    const [, deleted] = await this.database.transaction((manager) =>
      manager.query<[unknown, number]>(`DELETE FROM dpop_proofs WHERE id IN (${EXPIRED})`, [Math.floor(now - SKEW_MS)]),
    );
    if (deleted === PRUNE_BATCH) this.pruneAt = monotonic;
  }
}
