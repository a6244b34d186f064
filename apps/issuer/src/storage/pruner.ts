import type { Logger } from '@keybound/daemon';
import { CLOCK, keepRunning, MINUTE, sleep, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { LessThanOrEqual } from 'typeorm';
import { LOG } from '../observability/audit.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from './database.js';
import { loginTable } from './login-table.js';
import { policyNoteTable } from './policy-note-table.js';
import { SettledTime } from './settled-time.js';
import { issuanceTable, joinTokenTable } from './tables.js';

// Small enough that no mint waits long behind it.
const BATCH = 1000;
// The record of a used JWT must outlast every moment at which a replica, whatever its clock says, could accept it.
const LOGIN_GRACE_MS = 10 * MINUTE;

/**
 * Deletes the records of certificates that expired longer ago than the retention. Renewal, revocation and the
 * retirement of a key look only at certificates that are still valid, so none of them can miss one. Expired
 * join tokens, login records and notes of policy changes go too. All of it goes by settled time.
 */
@Injectable()
export class Pruner implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly closing = new AbortController();

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly database: Database,
    private readonly time: SettledTime,
  ) {}

  onApplicationBootstrap(): void {
    void keepRunning((progressed) => this.pruneBatch().then(progressed), {
      clock: this.clock,
      signal: this.closing.signal,
      onError: (err) => this.log.warn({ err }, 'cannot prune old records'),
      firstMs: 20,
      maxMs: 10 * MINUTE,
    });
  }

  onModuleDestroy(): void {
    this.closing.abort();
  }

  private async pruneBatch(): Promise<void> {
    const { recordRetention } = this.settings;
    const { settled } = this.time.read();
    const oldest = `SELECT serial FROM issuances WHERE expires_at < :before ORDER BY expires_at LIMIT ${BATCH}`;
    const lapsed = `SELECT hash FROM login_records WHERE expires_at < :before LIMIT ${BATCH}`;
    const deletions = await this.database.transaction(async (manager) => {
      await manager.delete(joinTokenTable, { expiresAt: LessThanOrEqual(settled) });
      await manager.delete(policyNoteTable, { expiresAt: LessThanOrEqual(settled) });
      const deletion = () => manager.createQueryBuilder().delete();
      return [
        await deletion()
          .from(issuanceTable)
          .where(`serial IN (${oldest})`, { before: settled - recordRetention })
          .execute(),
        await deletion()
          .from(loginTable)
          .where(`hash IN (${lapsed})`, { before: settled - LOGIN_GRACE_MS })
          .execute(),
      ];
    });
    if (deletions.some(({ affected }) => affected === BATCH)) return;
    await sleep(this.clock, Math.min(recordRetention, 10 * MINUTE), this.closing.signal);
  }
}
