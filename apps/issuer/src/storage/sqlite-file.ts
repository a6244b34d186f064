import { readFileSync, realpathSync, statSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import { codedError, codeOf } from './engine.js';

export type Access = 'read' | 'write';

/** How SQLite says that it cannot make the `-wal` and `-shm` files, which a clean stop removes. */
const NO_SIDE_FILES = /^SQLITE_(IOERR|FULL|CANTOPEN|READONLY)/;
const BUSY_MS = 5000;
// The header's two format versions, where 2 means that there is a log (sqlite.org/fileformat.html, 1.3.3).
const FORMAT_VERSIONS = [18, 20] as const;

export interface Connection {
  readonly sqlite: Sqlite.Database;
  /**
   * `shared` is the usual kind. On a full disk there is only `exclusive`, which needs no `-shm` file and keeps every
   * other process out. On a read-only disk there is only a `copy` in memory, which refuses writes.
   */
  readonly kind: 'shared' | 'exclusive' | 'copy';
}

/** A database file, and the best connection to it that its disk allows. */
export class SqliteFile {
  private readonly path: string;
  private inode: bigint | undefined;
  private logInode: bigint | undefined;
  private copy: Sqlite.Database | undefined;

  constructor(
    path: string,
    private readonly access: Access,
  ) {
    this.path = realpathSync(path);
  }

  get logPath(): string {
    return `${this.path}-wal`;
  }

  connect(): Connection {
    this.requireInPlace();
    const connection = this.bestConnection();
    this.inode ??= inodeOf(this.path);
    this.logInode = inodeOf(this.logPath);
    if (connection.kind !== 'copy') this.close();
    return connection;
  }

  /** SQLite goes on committing to a file that has lost its name, and the next start would find none of it. */
  requireInPlace(): void {
    if (this.inode === undefined || inodeOf(this.path) === this.inode) return;
    throw codedError('FILE_MOVED', `${this.path} was deleted or replaced; put it back, or restart the issuer`);
  }

  get hasLostLog(): boolean {
    return inodeOf(this.logPath) !== this.logInode;
  }

  close(): void {
    this.copy?.close();
    this.copy = undefined;
  }

  private bestConnection(): Connection {
    for (const kind of ['shared', 'exclusive'] as const) {
      try {
        return { sqlite: this.open(kind), kind };
      } catch (error) {
        if (!NO_SIDE_FILES.test(codeOf(error))) throw error;
        // A copy would lack the commits that are still in the log.
        if (kind === 'exclusive' && statSync(this.logPath, { throwIfNoEntry: false })?.size) throw error;
      }
    }
    this.copy ??= new Sqlite(readFileSync(this.path).fill(1, ...FORMAT_VERSIONS), { readonly: true });
    return { sqlite: this.copy, kind: 'copy' };
  }

  private open(kind: 'shared' | 'exclusive'): Sqlite.Database {
    // An exclusive lock needs a file that is open for writing.
    const readonly = this.access === 'read' && kind === 'shared';
    // A backup from a full disk has the file to itself, and a running issuer signs no token while SQLite waits.
    const timeout = this.inode === undefined ? BUSY_MS : 0;
    const sqlite = new Sqlite(this.path, { readonly, fileMustExist: true, timeout });
    try {
      if (kind === 'exclusive') sqlite.pragma('locking_mode = EXCLUSIVE');
      // WriteAheadLog adds the flush that makes this as safe as FULL.
      sqlite.pragma('synchronous = NORMAL');
      if (this.access === 'write') sqlite.pragma('journal_mode = WAL');
      // The first read opens the log.
      sqlite.pragma('schema_version');
      sqlite.pragma(`busy_timeout = ${BUSY_MS}`);
      return sqlite;
    } catch (error) {
      sqlite.close();
      throw error;
    }
  }
}

function inodeOf(path: string): bigint | undefined {
  try {
    return statSync(path, { bigint: true }).ino;
  } catch {
    return undefined;
  }
}
