import { degraded, Health, unable } from '@keybound/daemon';
import { formatDuration, SECOND } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Gauge, Registry } from 'prom-client';
import { Refusal, type Reason } from '../refusal.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { Database } from './database.js';

// What a replica says when it has not yet heard of a resource that another has just stored.
const PERHAPS_BEHIND: readonly Reason[] = [
  'unknown_identity',
  'invalid_target',
  'invalid_scope',
  'invalid_subject_token',
  'not_renewable',
];

/** Decides what a replica may still do on the strength of its memory, given how old that is. */
@Injectable()
export class Freshness {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly database: Database,
    health: Health,
    registry: Registry,
  ) {
    // Ready for as long as tokens flow: an outage hits every replica, and must not empty the load balancer.
    health.add('database', () => unable(this.pastGrace()) ?? degraded(this.lagging()));
    health.add('clock', () => unable(database.clockProblem) ?? degraded(database.clockWarning));
    const lag: Gauge = new Gauge({
      name: 'keybound_database_lag_seconds',
      help: 'Time since this replica last knew that its memory matched the database',
      registers: [registry],
      collect: () => lag.set(database.ageMs / SECOND),
    });
  }

  /** A certificate outlasts a token by far, so none is signed on memory that may lack a deletion or a revocation. */
  requireForMinting(): void {
    this.requireRightClock();
    if (this.database.ageMs <= this.settings.databaseTimeout) return;
    throw new Refusal('unavailable', 'the issuer is out of touch with its database; try again');
  }

  requireForTokens(): void {
    this.requireRightClock();
    if (this.database.ageMs <= this.settings.databaseGrace) return;
    throw new Refusal('unavailable', `the issuer is ${this.graceIsOver}`);
  }

  /** Gives a request that was refused for want of a resource a second chance. Until it refuses, it must change nothing. */
  async withCatchUp<T>(decide: () => T | Promise<T>): Promise<T> {
    try {
      return await decide();
    } catch (error) {
      if (!(this.database.isShared && error instanceof Refusal && PERHAPS_BEHIND.includes(error.reason))) throw error;
      await this.database.catchUp();
      return decide();
    }
  }

  private requireRightClock(): void {
    const problem = this.database.clockProblem;
    if (problem) throw new Refusal('unavailable', problem);
  }

  private pastGrace(): string | undefined {
    return this.database.ageMs > this.settings.databaseGrace ? `${this.graceIsOver}: ${this.cause}` : undefined;
  }

  private lagging(): string | undefined {
    if (!this.database.pollProblem && this.database.ageMs <= this.settings.databaseTimeout) return undefined;
    return `out of touch with its database, so it may not know of a revocation: ${this.cause}`;
  }

  private get graceIsOver(): string {
    return `out of touch with its database for over ${formatDuration(this.settings.databaseGrace)} (--database-grace)`;
  }

  private get cause(): string {
    return this.database.pollProblem ?? 'the latest changes have not been loaded';
  }
}
