import { existsSync } from 'node:fs';
import { StartError, type Logger } from '@keybound/daemon';
import type { Clock } from '@keybound/timing';
import type { OnApplicationShutdown } from '@nestjs/common';
import type { EntityManager } from 'typeorm';
import { Refusal } from '../refusal.js';
import { DatabaseFailure, type Engine, type Topic, type TransactionOptions, type Work } from './engine.js';
import { lockFolder } from './folder-lock.js';
import type { ChangeWatch } from './postgres/change-watch.js';
import { appliedMigrations, isUpToDate, migrate, refuseNewer } from './schema.js';
import type { StoreLocation } from './settings.js';
import { SqliteEngine, sqlitePath } from './sqlite-engine.js';

export type { Topic };

type Options = StoreLocation & { readonly issuerUrl?: string | undefined };

/** The issuer's durable state. Everything that touches it goes through one of the kinds of transaction here. */
export class Database implements OnApplicationShutdown {
  private readonly failureListeners: ((failure: DatabaseFailure) => void)[] = [];

  private constructor(
    private readonly engine: Engine,
    /** Absent on SQLite, where there is no other issuer to hear from. */
    private readonly watch: ChangeWatch | undefined,
    private readonly unlock: () => void,
  ) {}

  /** Opens the database, creating it or bringing its schema up to date. If it is up to date, nothing is written. */
  static async open(options: Options, log: Logger, clock: Clock): Promise<Database> {
    const unlock = lockFolder(options.dataDir);
    const { engine, watch } = await connect(options, log, clock).catch((error: unknown) => {
      unlock();
      throw error;
    });
    const database = new Database(engine, watch, unlock);
    try {
      await bringUpToDate(engine, options);
      await watch?.start();
      return database;
    } catch (cause) {
      await database.onApplicationShutdown();
      if (!(cause instanceof DatabaseFailure)) throw cause;
      throw new StartError(`cannot open ${engine.label}: ${cause.message}`, { cause });
    }
  }

  /** Whether other issuers may be using it too. */
  get isShared(): boolean {
    return this.watch !== undefined;
  }

  /** How long ago every follower was last known to have every change of a writable database. On SQLite it is 0. */
  get ageMs(): number {
    return this.watch?.ageMs ?? 0;
  }

  /** Why {@link ageMs} is growing, if that is known. */
  get pollProblem(): string | undefined {
    return this.watch?.problem;
  }

  /** Set while this replica's clock is wrong by the database's. No write is committed then, and nothing may be signed. */
  get clockProblem(): string | undefined {
    return this.watch?.engine.clockCheck.problem;
  }

  /** Set while it is the database's clock that has gone wrong. */
  get clockWarning(): string | undefined {
    return this.watch?.engine.clockCheck.warning;
  }

  /** How many transactions of this process have written something. */
  get writes(): number {
    return this.engine.writes;
  }

  onWriteFailure(listener: (failure: DatabaseFailure) => void): void {
    this.failureListeners.push(listener);
  }

  /**
   * Resolves once `work` is committed and on disk. If it rejects, nothing was changed, unless the commit itself
   * went unanswered. On PostgreSQL transactions overlap, and each statement sees the latest commits.
   */
  transaction<T>(work: Work<T>): Promise<T> {
    return this.run(work);
  }

  /** For reading only. All its statements see the database as it was at one moment. */
  snapshot<T>(work: Work<T>): Promise<T> {
    return this.run(work, { snapshot: true });
  }

  /**
   * A transaction that overlaps no other on the same topic, in any issuer. If `work` changes the topic it calls
   * `announce`, and the other issuers hear of it once it is committed.
   */
  exclusively<T>(topic: Topic, work: (manager: EntityManager, announce: () => void) => Promise<T>): Promise<T> {
    const announcing: Work<T> = async (manager) => {
      const change = { isAnnounced: false };
      const result = await work(manager, () => (change.isAnnounced = true));
      if (change.isAnnounced) await this.watch?.announce(manager, topic);
      return result;
    };
    return this.run(announcing, { lock: topic });
  }

  /**
   * Calls `reload`, one call at a time, when another issuer may have changed the topic; and again if it rejects. That
   * includes once soon after this call, and after this issuer's own announcements.
   */
  follow(topic: Topic, reload: () => Promise<void>): void {
    this.watch?.follow(topic, reload);
  }

  /** Waits, for a second at most, until followers have loaded what was committed before now. Never call it in one. */
  async catchUp(): Promise<void> {
    await this.watch?.catchUp();
  }

  async onApplicationShutdown(): Promise<void> {
    this.watch?.close();
    await this.engine.close();
    this.unlock();
  }

  private run<T>(work: Work<T>, options?: TransactionOptions): Promise<T> {
    return this.engine.transaction(work, options).catch((cause: unknown) => {
      if (!(cause instanceof DatabaseFailure)) throw cause;
      if (!options?.snapshot) for (const listener of this.failureListeners) listener(cause);
      const why = cause.summary ? `: ${cause.summary}` : '';
      throw new Refusal('unavailable', `the issuer's database failed${why}; try again`, { cause });
    });
  }
}

async function connect(options: Options, log: Logger, clock: Clock): Promise<{ engine: Engine; watch?: ChangeWatch }> {
  if (!options.databaseUrl) return { engine: await SqliteEngine.open(options.dataDir, 'write') };
  const { PostgresEngine } = await import('./postgres/postgres-engine.js');
  const { ChangeWatch } = await import('./postgres/change-watch.js');
  const engine = await PostgresEngine.open(options.databaseUrl, options.databaseTimeout, clock);
  return { engine, watch: new ChangeWatch(engine, options.issuerUrl ?? '', log, clock) };
}

async function bringUpToDate(engine: Engine, options: Options): Promise<void> {
  // On SQLite it is no snapshot, and so flushes whatever a process that was killed had not.
  const applied = await engine.transaction(appliedMigrations, { snapshot: !!options.databaseUrl, unhurried: true });
  refuseNewer(applied, engine.label);
  const path = sqlitePath(options.dataDir);
  if (options.databaseUrl && existsSync(path)) await refuseLeftOver(engine, path, applied.length > 0);
  if (isUpToDate(applied)) return;
  await engine.transaction((manager) => migrate(manager, engine.label), { lock: 'schema', unhurried: true });
}

async function refuseLeftOver(engine: Engine, path: string, hasTables: boolean): Promise<never> {
  const { label } = engine;
  // Adding --database-url alone would make a new root, and overwrite the bundle.pem that every workload trusts.
  if (!hasTables || !(await engine.transaction((manager) => manager.exists('authority'), { snapshot: true }))) {
    const advice = 'move it with "keybound backup" and "keybound restore", or use another --data-dir';
    throw new StartError(`${label} is empty, and there is a database in ${path}; ${advice}`);
  }
  // Any command that was run without the URL would back up, or start from, that old copy.
  throw new StartError(`${label} is in use now, and ${path} is left over; move that file out of the folder`);
}

/** Splits rows so that no statement has more parameters than a database allows. */
export function* inChunks<T>(rows: readonly T[], size = 500): Generator<T[]> {
  for (let start = 0; start < rows.length; start += size) yield rows.slice(start, start + size);
}
