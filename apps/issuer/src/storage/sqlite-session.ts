import type Sqlite from 'better-sqlite3';
import { codedError, codeOf } from './engine.js';
import type { Access, Connection, SqliteFile } from './sqlite-file.js';
import { WriteAheadLog } from './write-ahead-log.js';

const PREPARED_STATEMENTS = 100;

/**
 * One connection, and the bounds of its transactions. SQLite ends a transaction by itself after some errors, a full disk
 * among them, so only SQLite is asked whether one is open. TypeORM's own count would stick, and make each later commit
 * the release of a savepoint.
 */
export class SqliteSession {
  private readonly connection: Connection;
  private readonly log: WriteAheadLog | undefined;
  private readonly statements = new Map<string, Sqlite.Statement>();
  private failure: Error | undefined;
  private isSpoilt = false;
  private changesAtStart: unknown;

  constructor(
    private readonly file: SqliteFile,
    access: Access,
  ) {
    this.connection = file.connect();
    if (access === 'write' && this.connection.kind !== 'copy') this.log = new WriteAheadLog(file.logPath);
  }

  /** Whether it may serve another transaction. If not, a new session may do better. */
  get isReusable(): boolean {
    return this.connection.kind === 'shared' && !this.isSpoilt;
  }

  get sqlite(): Sqlite.Database {
    return this.connection.sqlite;
  }

  async begin(): Promise<void> {
    this.failure = undefined;
    this.prepare('BEGIN').run();
    this.changesAtStart = this.totalChanges();
    await this.log?.open();
  }

  /** Runs a statement of the open transaction. After a failure it runs none, since each would commit by itself. */
  execute<T>(sql: string, use: (statement: Sqlite.Statement) => T): T {
    try {
      if (this.failure) throw this.failure;
      if (!this.sqlite.inTransaction) throw new Error('the transaction has ended');
      return use(this.prepare(sql));
    } catch (error) {
      this.failure = error as Error;
      // SQLite opens for reading a file that it cannot write, and never tries again.
      this.isSpoilt ||= codeOf(error).startsWith('SQLITE_READONLY');
      throw error;
    }
  }

  /** Says whether a row was changed. The commit is on disk only after {@link flush}. */
  commit(): boolean {
    const wrote = this.totalChanges() !== this.changesAtStart;
    this.execute('COMMIT', (statement) => statement.run());
    return wrote;
  }

  async flush(): Promise<void> {
    await this.log?.flush();
  }

  rollBack(): void {
    try {
      if (this.sqlite.inTransaction) this.prepare('ROLLBACK').run();
    } catch {
      // Closing the connection ends the transaction too.
      this.isSpoilt = true;
    }
  }

  async close(): Promise<void> {
    if (this.connection.kind === 'copy') this.rollBack();
    else this.sqlite.close();
    await this.log?.close();
  }

  /** Throws unless the files that this session writes are those that the next start would read. */
  requireFiles(): void {
    this.file.requireInPlace();
    if (!this.log || !this.file.hasLostLog) return;
    // Only this connection can still read the commits in that log, so it stays until they are in the database file.
    const [result] = this.sqlite.pragma('wal_checkpoint(FULL)') as { busy: number }[];
    this.isSpoilt = result?.busy === 0;
    throw codedError('FILE_MOVED', `${this.file.logPath} was deleted or replaced`);
  }

  private totalChanges(): unknown {
    return this.prepare('SELECT total_changes()').pluck().get();
  }

  private prepare(sql: string): Sqlite.Statement {
    const statement = this.statements.get(sql) ?? this.sqlite.prepare(sql);
    this.statements.delete(sql);
    this.statements.set(sql, statement);
    const [leastRecent = ''] = this.statements.keys();
    if (this.statements.size > PREPARED_STATEMENTS) this.statements.delete(leastRecent);
    return statement;
  }
}
