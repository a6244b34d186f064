import { degraded, type Health } from '@keybound/daemon';
import { DAY, formatDuration, HOUR, MINUTE, SECOND, sleep, type Clock } from '@keybound/timing';
import type { OnApplicationBootstrap, OnModuleDestroy } from '@nestjs/common';
import type { EntityManager } from 'typeorm';
import type { IssuerSettings } from '../settings.js';
import type { Database } from './database.js';
import { reckon, reckoningAt, type Reckoning } from './reckoning.js';
import { clockTable, issuanceTable, keyTable } from './tables.js';

/** One reading of the time. */
export interface Moment {
  /** The wall clock. */
  readonly now: number;
  /** The time that has surely come. Only this can justify erasing something. */
  readonly settled: number;
  /** Whether the wall clock has kept its word for a whole probation. */
  readonly isSteady: boolean;
  /** How long this process has run, by the monotonic clock. */
  readonly ranMs: number;
}

type Settings = Pick<IssuerSettings, 'maxSvidTtl' | 'refreshHint'>;

// A wrong date can go unnoticed for a long weekend.
const SHORTEST_PROBATION_MS = 3 * DAY;
const LOOK_EVERY_MS = 5 * SECOND;
// Time counts only if this process saw it pass. What sets a virtual machine's clock can move its monotonic clock too.
export const LONGEST_SILENCE_MS = MINUTE;
// Peers allow a minute between clocks.
const LEAP_MS = MINUTE;
const REPORT_LEAP_FOR_MS = HOUR;
// How far the stored time can be behind a right clock after a plain restart.
const RESTART_MS = 5 * MINUTE;

/** Keeps the {@link Reckoning}, across restarts. Each replica keeps its own, and any of them is safe to start from. */
export class SettledTime implements OnApplicationBootstrap, OnModuleDestroy {
  /** The latest date that anything from before this start can have been issued with. Absent in a new store. */
  readonly latestBeforeStart: number | undefined;
  private reckoning: Reckoning;
  private reckonedAt: number;
  private ranMs = 0;
  // An origin is what a wall clock showed when the monotonic clock was at zero. Only a leap changes it.
  private expectedOrigin: number;
  /** Those that the store suggests, if the clock did not match them at the start. A leap to one is a correction. */
  private readonly storedOrigins: readonly number[];
  private leapNoticedAt: number | undefined;
  private watching: Promise<void> | undefined;
  private readonly closing = new AbortController();

  private constructor(
    private readonly settings: Settings,
    private readonly database: Database,
    private readonly clock: Clock,
    stored: Reckoning | undefined,
  ) {
    const now = clock.now();
    this.latestBeforeStart = stored && Math.max(stored.latestAt, now);
    this.reckoning = stored ?? reckoningAt(now);
    this.reckonedAt = Math.floor(clock.monotonic());
    const { settledAt, claimedAt } = this.reckoning;
    this.expectedOrigin = Math.max(now, settledAt) - this.reckonedAt;
    this.storedOrigins = [settledAt, claimedAt]
      .filter((time) => !follows(time, now))
      .map((time) => time - this.reckonedAt);
  }

  static async load(settings: Settings, database: Database, clock: Clock, health: Health): Promise<SettledTime> {
    const stored = await database.snapshot((manager) => storedReckoning(manager, clock.now()));
    const time = new SettledTime(settings, database, clock, stored);
    health.add('clock', () => degraded(time.leap()));
    return time;
  }

  /** Long enough for every certificate and token from before a gap to have truly expired. */
  get probationMs(): number {
    return Math.max(SHORTEST_PROBATION_MS, this.settings.maxSvidTtl);
  }

  /** The latest date that anything can have been issued with. */
  get latest(): number {
    this.read();
    return this.reckoning.latestAt;
  }

  read(): Moment {
    const [now, monotonic] = [this.clock.now(), Math.floor(this.clock.monotonic())];
    const silenceMs = monotonic - this.reckonedAt;
    const ranMs = silenceMs >= 0 && silenceMs <= LONGEST_SILENCE_MS ? silenceMs : 0;
    this.ranMs += ranMs;
    this.reckoning = reckon(this.reckoning, ranMs, now, this.probationMs);
    this.reckonedAt = monotonic;
    const { settledAt, heldMs } = this.reckoning;
    return { now, settled: settledAt, isSteady: heldMs >= this.probationMs, ranMs: this.ranMs };
  }

  /** Losing a save only makes the next start more careful. */
  async save(manager: EntityManager): Promise<void> {
    this.read();
    await manager.upsert(clockTable, { id: 'issuer', ...this.reckoning }, ['id']);
  }

  onApplicationBootstrap(): void {
    this.watching = this.watch(this.closing.signal);
  }

  async onModuleDestroy(): Promise<void> {
    this.closing.abort();
    // A database that is down must not hold up the shutdown.
    const timeout = new AbortController();
    await Promise.race([this.watching, sleep(this.clock, SECOND, timeout.signal)]);
    timeout.abort();
  }

  private async watch(signal: AbortSignal): Promise<void> {
    // A crash costs settled time what was not saved, and with short lifetimes that must be little.
    const saveEveryMs = Math.min(this.settings.refreshHint, MINUTE);
    // It is read on time even while a save hangs.
    let saving: Promise<void> | undefined;
    for (let savedAt = this.clock.now(); !signal.aborted;) {
      await sleep(this.clock, Math.min(saveEveryMs, LOOK_EVERY_MS), signal);
      this.leap();
      const { now } = this.read();
      if (saving ?? (Math.abs(now - savedAt) < saveEveryMs && !this.closing.signal.aborted)) continue;
      savedAt = now;
      // The database's own health check reports a write that fails.
      saving = this.database
        .transaction((manager) => this.save(manager))
        .catch(() => undefined)
        .finally(() => (saving = undefined));
    }
    await saving;
  }

  /** Describes a leap of the wall clock, until it is undone or has stood for an hour. */
  private leap(): string | undefined {
    const monotonic = this.clock.monotonic();
    const origin = this.clock.now() - monotonic;
    const isCorrected = this.storedOrigins.some((stored) => follows(stored, origin));
    const hasStood = monotonic - (this.leapNoticedAt ?? monotonic) >= REPORT_LEAP_FOR_MS;
    if (isCorrected || hasStood) this.expectedOrigin = origin;

    const leapMs = origin - this.expectedOrigin;
    this.leapNoticedAt = Math.abs(leapMs) > LEAP_MS ? (this.leapNoticedAt ?? monotonic) : undefined;
    if (this.leapNoticedAt === undefined) return undefined;
    const leap = `${leapMs > 0 ? 'ahead' : 'back'} by ${formatDuration(Math.abs(leapMs))}`;
    return `the clock has leapt ${leap}; if it is wrong, peers refuse what is issued until you set it right`;
  }
}

function follows(stored: number, time: number): boolean {
  return time > stored - LEAP_MS && time < stored + RESTART_MS;
}

// A store of schema version 1 has no reckoning, and the last thing that was done in it tells the time instead.
async function storedReckoning(manager: EntityManager, now: number): Promise<Reckoning | undefined> {
  const [row] = await manager.find(clockTable);
  if (row) return row;
  const keysChangedAt = await manager.maximum(keyTable, 'since');
  if (keysChangedAt === null) return undefined;
  const latestAt = Math.max(keysChangedAt, (await manager.maximum(issuanceTable, 'issuedAt')) ?? 0);
  return { ...reckoningAt(Math.min(latestAt, now)), latestAt };
}
