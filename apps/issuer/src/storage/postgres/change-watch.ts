import { hash, randomUUID } from 'node:crypto';
import { StartError, type Logger } from '@keybound/daemon';
import { keepRunning, sleep, waitFor, type Clock } from '@keybound/timing';
import type { EntityManager } from 'typeorm';
import { DatabaseFailure, reasonOf, type Topic } from '../engine.js';
import { topicTable } from '../replication-tables.js';
import { Follower } from './follower.js';
import type { ImpatientClient } from './impatient-client.js';
import type { PostgresEngine } from './postgres-engine.js';
import { FACTS, KEEP_ALIVE, lastRow, readOnlyError, type ServerFacts } from './servers.js';

const CHANNEL = 'keybound';
const POLL = `SELECT ${FACTS}, json_object_agg(topic, left(version, 36)) AS versions FROM topics`;
const POLL_MS = 250;
// However many notifications and callers ask for a poll, a replica makes at most 40 a second.
const LEAST_GAP_MS = 25;
const CATCH_UP_MS = 1000;
const URL_LOCK_CLASS = 0x6b620002;
const LOOPBACK = /^(::1$|(::ffff:)?127\.)/;

type Polled = ServerFacts & { readonly versions: Partial<Record<Topic, string>> | null };

/**
 * Tells this replica what the others have changed. Only the poll of each topic's version is believed, and only from the
 * primary. A notification merely brings the next poll forward, so losing one costs a quarter of a second.
 */
export class ChangeWatch {
  /** Why the last poll failed. */
  problem: string | undefined;
  private readonly followers: Follower[] = [];
  private readonly closing = new AbortController();
  private hurry = new AbortController();
  private client: ImpatientClient | undefined;
  private connections = 0;
  private polledAt: number;
  private hasWarned = false;
  private waiting: ((reloaded: Promise<unknown>) => void)[] = [];

  constructor(
    readonly engine: PostgresEngine,
    private readonly issuerUrl: string,
    private readonly log: Logger,
    private readonly clock: Clock,
  ) {
    this.polledAt = clock.monotonic();
  }

  async start(): Promise<void> {
    try {
      const client = await this.connect();
      if (client) await this.refuseOtherIssuerUrls(client);
      else this.failed(readOnlyError());
    } catch (cause) {
      this.close();
      throw cause instanceof StartError ? cause : new DatabaseFailure(cause);
    }
    void keepRunning((progressed) => this.watch(progressed), {
      clock: this.clock,
      signal: this.closing.signal,
      onError: (error) => this.failed(error),
      firstMs: 50,
      maxMs: 500,
    });
  }

  get ageMs(): number {
    return this.clock.monotonic() - Math.min(this.polledAt, ...this.followers.map(({ currentAsOf }) => currentAsOf));
  }

  follow(topic: Topic, reload: () => Promise<void>): void {
    this.followers.push(new Follower(topic, reload, this.log, this.clock.monotonic()));
  }

  /** The version is random: a counter could come round to the same number in a database that has lost commits. */
  async announce(manager: EntityManager, topic: Topic): Promise<void> {
    await manager.upsert(topicTable, { topic, version: randomUUID() }, ['topic']);
    await manager.query(`NOTIFY ${CHANNEL}`);
  }

  catchUp(): Promise<void> {
    if (this.problem || this.clock.monotonic() - this.polledAt > this.engine.timeoutMs) return Promise.resolve();
    this.hurry.abort();
    return waitFor((done) => {
      this.waiting.push((reloaded) => void reloaded.then(done));
      return this.clock.after(CATCH_UP_MS, done);
    });
  }

  close(): void {
    this.closing.abort();
    this.hurry.abort();
    this.disconnect();
  }

  private async watch(progressed: () => void): Promise<void> {
    try {
      const client = this.client ?? (await this.connect());
      if (!client) throw readOnlyError();
      while (!this.closing.signal.aborted) {
        this.hurry = new AbortController();
        await this.poll(client);
        progressed();
        await sleep(this.clock, LEAST_GAP_MS);
        await sleep(this.clock, POLL_MS - LEAST_GAP_MS, this.hurry.signal);
      }
    } finally {
      this.disconnect();
    }
  }

  private async poll(client: ImpatientClient): Promise<void> {
    const askedAt = this.clock.monotonic();
    const waiting = this.waiting.splice(0);
    const { versions, ...facts } = await lastRow<Polled>(client, POLL);
    if (!facts.isWritable) throw readOnlyError();
    // Followers read from the primary, so what they load is no older than a version that came from it.
    if (!this.engine.servers.isPrimary(facts)) throw new Error('another server has become the primary');
    this.engine.clockCheck.record(facts.now, askedAt);
    if (this.problem) this.log.info('database up');
    this.problem = undefined;
    this.polledAt = askedAt;
    // A new connection can lead to a server that has lost commits, and is back at a version that was seen before them.
    const versionOf = (topic: Topic) => `${this.connections} ${versions?.[topic] ?? ''}`;
    const reloaded = Promise.all(this.followers.map((each) => each.reach(versionOf(each.topic), askedAt)));
    for (const resume of waiting) resume(reloaded);
    await this.engine.waitingCommits.review(client, facts.server);
  }

  /** Gives nothing if no server takes writes. */
  private async connect(): Promise<ImpatientClient | undefined> {
    const askedAt = this.clock.monotonic();
    const { client, facts } = await this.engine.servers.connect(this.closing.signal);
    this.client = client;
    this.connections++;
    this.engine.clockCheck.record(facts.now, askedAt);
    this.warnOfCleartext(client.cleartextPeer);
    if (!facts.isWritable) {
      this.disconnect();
      return undefined;
    }
    client.on('notification', () => this.hurry.abort());
    await client.query(`${KEEP_ALIVE}; SET statement_timeout = ${this.engine.timeoutMs}; LISTEN ${CHANNEL}`);
    await client.query('SELECT pg_advisory_lock_shared($1, $2)', [URL_LOCK_CLASS, this.urlLock]);
    return client;
  }

  private disconnect(): void {
    this.client?.drop();
    this.client = undefined;
  }

  private failed(error: unknown): void {
    if (!this.problem) this.log.error({ reason: reasonOf(error) }, 'database down');
    this.problem = reasonOf(error);
  }

  private warnOfCleartext(address: string | undefined): void {
    if (address === undefined || LOOPBACK.test(address) || this.hasWarned) return;
    this.hasWarned = true;
    const advice = 'whoever can alter that traffic can change policy; use sslmode=verify-full';
    this.log.warn({ address, advice }, 'the connection to the database is not encrypted');
  }

  // Each replica holds a shared lock that is named for its URL, so the locks tell what the running replicas use.
  private async refuseOtherIssuerUrls(client: ImpatientClient): Promise<void> {
    const { rows } = await client.query(
      `SELECT 1 FROM pg_locks JOIN pg_database ON pg_database.oid = database
       WHERE datname = current_database() AND locktype = 'advisory' AND classid = $1 AND objid <> $2`,
      [URL_LOCK_CLASS, this.urlLock],
    );
    if (rows.length === 0) return;
    throw new StartError(
      `a running replica has another --issuer-url than ${this.issuerUrl}; give all the same, or stop all to change it`,
    );
  }

  private get urlLock(): number {
    return hash('sha256', this.issuerUrl, 'buffer').readUInt32BE() >>> 1;
  }
}
