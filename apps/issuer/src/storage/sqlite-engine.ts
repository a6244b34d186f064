import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { StartError } from '@keybound/daemon';
import { createFileOnce } from '@keybound/files';
import Sqlite from 'better-sqlite3';
import { DataSource, QueryFailedError } from 'typeorm';
import { DatabaseFailure, reasonOf, type Engine, type TransactionOptions, type Work } from './engine.js';
import { SerialQueue } from './serial-queue.js';
import { SqliteFile, type Access } from './sqlite-file.js';
import { SqliteSession } from './sqlite-session.js';
import { TABLES } from './tables.js';

export function sqlitePath(dataDir: string): string {
  return join(dataDir, 'keybound.db');
}

/** Every transaction runs alone, so each has every lock and a snapshot without asking. */
export class SqliteEngine implements Engine {
  writes = 0;
  // There is one connection, on which concurrent transactions would become part of each other.
  private readonly queue = new SerialQueue();
  private readonly source: DataSource;
  private session: SqliteSession | undefined;

  private constructor(
    private readonly file: SqliteFile,
    private readonly access: Access,
    readonly label: string,
  ) {
    this.source = new DataSource({
      type: 'better-sqlite3',
      driver: driverOver(() => this.session),
      database: label,
      entities: TABLES,
      logger: 'debug',
      statementCacheSize: 0,
    });
  }

  /** A writer must hold the folder's lock. A reader can work beside it. */
  static async open(dataDir: string, access: Access): Promise<SqliteEngine> {
    const path = sqlitePath(dataDir);
    if (access === 'read' && !existsSync(path)) throw new StartError(`there is no database at ${path}`);
    try {
      // SQLite gives its journal files the mode of the database.
      if (!existsSync(path)) await createFileOnce(path, '', 0o600);
      const engine = new SqliteEngine(new SqliteFile(path, access), access, path);
      await engine.source.initialize();
      return engine;
    } catch (cause) {
      throw new StartError(`cannot open ${path}: ${reasonOf(cause)}`, { cause });
    }
  }

  /** The queue waits for the flush too, so no transaction reads what could still be lost. */
  transaction<T>(work: Work<T>, { snapshot = false }: TransactionOptions = {}): Promise<T> {
    return this.queue.run(async () => {
      try {
        const session = await orFail(() => this.begin(!snapshot));
        const result = await work(this.source.createQueryRunner().manager);
        const wrote = await orFail(() => session.commit());
        if (wrote || !snapshot) {
          await session.flush();
          await orFail(() => session.requireFiles());
        }
        if (wrote) this.writes++;
        return result;
      } catch (error) {
        this.session?.rollBack();
        const failed = error instanceof QueryFailedError || error instanceof Sqlite.SqliteError;
        throw failed ? new DatabaseFailure(error) : error;
      } finally {
        if (!this.session?.isReusable) await this.endSession();
      }
    });
  }

  close(): Promise<void> {
    return this.queue.run(async () => {
      await this.source.destroy();
      await this.endSession();
      this.file.close();
    });
  }

  private async begin(mayWrite: boolean): Promise<SqliteSession> {
    if (!this.source.isInitialized) throw new Error('the database is closed');
    const session = (this.session ??= new SqliteSession(this.file, this.access));
    if (mayWrite) session.requireFiles();
    await session.begin();
    return session;
  }

  private async endSession(): Promise<void> {
    const { session } = this;
    this.session = undefined;
    await session?.close();
  }
}

async function orFail<T>(step: () => T | Promise<T>): Promise<T> {
  try {
    return await step();
  } catch (cause) {
    throw new DatabaseFailure(cause);
  }
}

/** Takes the place of better-sqlite3 in TypeORM, so that every statement goes through the current session. */
function driverOver(current: () => SqliteSession | undefined) {
  return class {
    prepare(sql: string) {
      const session = current();
      if (!session) throw new Error('the transaction has ended');
      return {
        reader: session.execute(sql, ({ reader }) => reader),
        all: (...values: unknown[]) => session.execute(sql, (statement) => statement.all(...values)),
        run: (...values: unknown[]) => session.execute(sql, (statement) => statement.run(...values)),
      };
    }

    pragma(text: string): unknown {
      return current()?.sqlite.pragma(text);
    }

    close(): void {
      // The engine ends its own sessions.
    }
  };
}
