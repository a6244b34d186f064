import { randomBytes } from 'node:crypto';
import { degraded, Health, type Logger } from '@keybound/daemon';
import { CLOCK, formatDuration, SECOND, sleep, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { LOG } from '../observability/audit.js';
import { Refusal } from '../refusal.js';
import { Database } from './database.js';
import { DatabaseFailure, reasonOf } from './engine.js';
import { topicTable } from './replication-tables.js';

const IDLE_MS = 5 * SECOND;
const RETRY_MS = SECOND;
const STUCK_MS = 15 * SECOND;
// A disk that had no room for a certificate's record can still have room for one short row.
const RECOVERY_BYTES = 32 * 1024;

/** Knows whether writes work, because it has seen one. When nothing else writes, it does. */
@Injectable()
export class WriteProbe implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly closing = new AbortController();
  private pause = new AbortController();
  private problem: string | undefined;
  private probingSince: number | undefined;

  constructor(
    private readonly database: Database,
    @Inject(CLOCK) private readonly clock: Clock,
    @Inject(LOG) private readonly log: Logger,
    health: Health,
  ) {
    health.add('database', () => degraded(this.problem ?? this.stuck()));
    database.onWriteFailure((failure) => this.failed(failure));
  }

  async onApplicationBootstrap(): Promise<void> {
    await this.probe();
    void this.keepProbing();
  }

  onModuleDestroy(): void {
    this.closing.abort();
    this.pause.abort();
  }

  private async keepProbing(): Promise<void> {
    for (;;) {
      const { writes } = this.database;
      this.pause = new AbortController();
      if (!this.problem) await sleep(this.clock, IDLE_MS, this.pause.signal);
      if (this.problem) await sleep(this.clock, RETRY_MS, this.closing.signal);
      if (this.closing.signal.aborted) return;
      if (this.problem !== undefined || this.database.writes === writes) await this.probe();
    }
  }

  private async probe(): Promise<void> {
    const version = randomBytes(this.problem ? RECOVERY_BYTES / 2 : 16).toString('hex');
    this.probingSince = this.clock.monotonic();
    try {
      await this.database.transaction((manager) => manager.upsert(topicTable, { topic: 'probe', version }, ['topic']));
      if (this.problem) this.log.info('database writes work again');
      this.problem = undefined;
    } catch (error) {
      this.failed(error instanceof Refusal ? (error.cause ?? error) : error);
    } finally {
      this.probingSince = undefined;
    }
  }

  private failed(error: unknown): void {
    const summary = error instanceof DatabaseFailure ? error.summary : undefined;
    const reason = summary ? `${summary} (${reasonOf(error)})` : reasonOf(error);
    if (!this.problem && !this.closing.signal.aborted) this.log.error({ reason }, 'database writes fail');
    this.problem = `writes to the database fail, so nothing can be minted or changed: ${reason}`;
    this.pause.abort();
  }

  private stuck(): string | undefined {
    if (this.probingSince === undefined || this.clock.monotonic() - this.probingSince < STUCK_MS) return undefined;
    return `a write to the database has been waiting for over ${formatDuration(STUCK_MS)}; check its disk`;
  }
}
