import { StartError } from '@keybound/daemon';
import type { Clock } from '@keybound/timing';
import pg from 'pg';
import { DataSource, QueryFailedError, type QueryRunner } from 'typeorm';
import { Refusal } from '../../refusal.js';
import type { DatabaseUrl } from '../database-url.js';
import { DatabaseFailure, reasonOf, type Engine, type TransactionOptions, type Work } from '../engine.js';
import { TABLES } from '../tables.js';
import { routesOf } from './client-config.js';
import { ClockCheck } from './clock-check.js';
import { ImpatientClient } from './impatient-client.js';
import { FACTS, KEEP_ALIVE, lastRow, readOnlyError, Servers, type ServerFacts } from './servers.js';
import { commitWaitingError, WaitingCommits } from './waiting-commits.js';

const POOL_SIZE = 8;
// Advisory locks are named by two numbers. Replicas of different releases must agree on them, so they never change.
const LOCK_CLASS = 0x6b620001;
const LOCKS = { schema: 1, authority: 2, resources: 3, federation: 4 };
// Twice as long as the server lets a silent replica keep a lock.
const TIMEOUTS_TO_WAIT_FOR_LOCK = 6;
const WROTE = 'SELECT txid_current_if_assigned() IS NOT NULL AS wrote';

/** An open transaction. */
interface Session {
  readonly runner: QueryRunner;
  readonly client: ImpatientClient;
  readonly facts: ServerFacts;
  /** Set once its commit has outlasted the caller's patience. */
  waiting?: Promise<void>;
}

/** The engine sends BEGIN and COMMIT itself, so no state in TypeORM can turn them into anything else. */
export class PostgresEngine implements Engine {
  writes = 0;
  readonly clockCheck: ClockCheck;
  readonly waitingCommits = new WaitingCommits();
  private readonly used = new WeakSet<ImpatientClient>();

  private constructor(
    private readonly source: DataSource,
    readonly servers: Servers,
    readonly timeoutMs: number,
    private readonly clock: Clock,
    readonly label: string,
  ) {
    this.clockCheck = new ClockCheck(clock);
  }

  static async open(url: DatabaseUrl, timeoutMs: number, clock: Clock): Promise<PostgresEngine> {
    const servers = new Servers(await routesOf(url, timeoutMs));
    class Client extends ImpatientClient {
      constructor() {
        super(servers.route);
      }
    }
    const source = new DataSource({
      type: 'postgres',
      driver: pg,
      entities: TABLES,
      logger: 'debug',
      installExtensions: false,
      extra: { max: POOL_SIZE, connectionTimeoutMillis: timeoutMs, allowExitOnIdle: true, Client },
    });
    try {
      (await servers.connect()).client.drop();
      return new PostgresEngine(await source.initialize(), servers, timeoutMs, clock, url.label);
    } catch (cause) {
      throw new StartError(`cannot open ${url.label}: ${reasonOf(cause)}`, { cause });
    }
  }

  async transaction<T>(work: Work<T>, options: TransactionOptions = {}): Promise<T> {
    // A migration dates nothing, and a replica that could not run it could not start and wait for the right time.
    const clockProblem = () => (options.lock === 'schema' ? undefined : this.clockCheck.problem);
    let problemBefore = clockProblem();
    if (problemBefore && options.lock) throw new Refusal('unavailable', problemBefore);
    const session = await this.begin(options).catch(fail);
    const { runner, client } = session;
    try {
      problemBefore ??= clockProblem();
      if (problemBefore && options.lock) throw new Refusal('unavailable', problemBefore);
      if (options.lock) await runner.query('SELECT pg_advisory_xact_lock($1, $2)', [LOCK_CLASS, LOCKS[options.lock]]);
      const result = await work(runner.manager);
      const problem = problemBefore ?? clockProblem();
      if (problem && (await lastRow<{ wrote: boolean }>(client, WROTE).catch(fail)).wrote) {
        throw new Refusal('unavailable', problem);
      }
      await this.commit(session, options).catch(fail);
      return result;
    } catch (error) {
      // TypeORM releases a runner whose connection has broken.
      const failed = error instanceof QueryFailedError || (runner.isReleased && !(error instanceof DatabaseFailure));
      if (!session.waiting) await this.rollBack(client);
      throw failed ? new DatabaseFailure(error) : error;
    } finally {
      client.allowSilence(0);
      if (session.waiting) void session.waiting.then(() => discard(session));
      else await (session.facts.isWritable ? runner.release() : discard(session));
    }
  }

  close(): Promise<void> {
    return this.source.destroy();
  }

  /** Asks each time where the connection leads, since a server can stop taking writes and keep its connections. */
  private async begin(options: TransactionOptions): Promise<Session> {
    if (!options.snapshot && !this.waitingCommits.isEmpty) throw commitWaitingError();
    const patienceMs = options.unhurried ? 0 : this.timeoutMs * (options.lock ? TIMEOUTS_TO_WAIT_FOR_LOCK : 1);
    const statements = [
      // Whatever the server's defaults: a statement after a lock sees all that came before it, and a commit is on disk.
      `BEGIN ISOLATION LEVEL ${options.snapshot ? 'REPEATABLE READ' : 'READ COMMITTED'}`,
      'SET LOCAL synchronous_commit = on',
      `SET LOCAL statement_timeout = ${patienceMs}`,
      // A replica that freezes or vanishes must not keep its locks.
      `SET LOCAL idle_in_transaction_session_timeout = ${options.unhurried ? 0 : 3 * this.timeoutMs}`,
      `SELECT ${FACTS}`,
    ].join('; ');
    // Each round either ends the loop or drops a connection that was in the pool.
    for (;;) {
      const runner = this.source.createQueryRunner();
      const client = (await runner.connect()) as ImpatientClient;
      const isNew = !this.used.has(client);
      this.used.add(client);
      try {
        client.allowSilence(this.timeoutMs);
        if (isNew) await client.query(KEEP_ALIVE);
        const askedAt = this.clock.monotonic();
        const facts = await lastRow<ServerFacts>(client, statements);
        client.allowSilence(patienceMs);
        const isFit = isNew ? this.servers.admit(facts) : this.servers.isPrimary(facts);
        // The clock may have leapt since the last poll.
        if (isFit) this.clockCheck.record(facts.now, askedAt);
        if (isFit && (facts.isWritable || !options.lock)) return { runner, client, facts };
        if (isNew) throw readOnlyError();
      } catch (error) {
        await discard({ runner, client });
        throw client.objection ?? error;
      }
      await discard({ runner, client });
    }
  }

  private async commit(session: Session, { unhurried }: TransactionOptions): Promise<void> {
    const { client, facts } = session;
    client.allowSilence(0);
    const commit = confirmedCommit(client);
    const wrote = await new Promise<boolean>((resolve, reject) => {
      const giveUp = () => {
        session.waiting = this.waitingCommits.hold(client, facts, commit);
        reject(commitWaitingError());
      };
      const cancel = unhurried ? undefined : this.clock.after(this.timeoutMs, giveUp);
      commit.finally(cancel).then(resolve, reject);
    });
    if (wrote) this.writes++;
  }

  private async rollBack(client: ImpatientClient): Promise<void> {
    client.allowSilence(this.timeoutMs);
    // A connection that may still be in this transaction must never serve the next.
    await client.query('ROLLBACK').catch(() => client.drop());
  }
}

/** Says whether anything was written. PostgreSQL answers two kinds of failed COMMIT without an error. */
async function confirmedCommit(client: ImpatientClient): Promise<boolean> {
  let warning: string | undefined;
  // One is a wait for the synchronous standby that an administrator cancels.
  const onNotice = ({ routine, message }: { routine?: string | undefined; message?: string | undefined }) => {
    if (routine === 'SyncRepWaitForLSN') warning = message;
  };
  client.on('notice', onNotice);
  // The other is a transaction in which a statement has failed. There this SELECT fails too.
  const answers = await client
    .query<{ wrote: boolean }>(`${WROTE}; COMMIT`)
    .finally(() => client.off('notice', onNotice));
  if (warning !== undefined) throw new Error(warning);
  return [answers].flat()[0]?.rows[0]?.wrote === true;
}

/** Frees a place in the pool without leaving its connection there. */
function discard({ runner, client }: Pick<Session, 'runner' | 'client'>): Promise<void> {
  client.drop();
  return runner.release();
}

function fail(cause: unknown): never {
  throw new DatabaseFailure(cause);
}
