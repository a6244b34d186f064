// The issuer's disk, and every way in which it fails. The issuer has no hook for this: the public methods of
// better-sqlite3 and of Node's FileHandle are wrapped, for the whole process.
import * as fs from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import Sqlite from 'better-sqlite3';

export interface Fault {
  /** `any` is every statement, commit and flush. */
  readonly at: 'any' | 'commit' | 'flush';
  /** How many of those go well first. */
  readonly after: number;
  /** An `error` leaves the transaction open, and with `rollback` SQLite has ended it, as on a full disk. */
  readonly effect: 'error' | 'rollback' | Crash;
}

/** A power cut also loses the commits that were not flushed. */
export type Crash = 'kill' | 'power cut';

const DATABASE = 'keybound.db';
const LOG = `${DATABASE}-wal`;
// Its salts differ in each new log (sqlite.org/fileformat.html, 4.1).
const LOG_HEADER_BYTES = 32;

let current: Disk | undefined;

export class Disk {
  folder = newFolder();
  isFull = false;
  /** From a crash until the next start, the process that crashed runs on unheard, in a folder that nobody reads. */
  hasCrashed = false;
  private armed: { readonly fault: Fault; left: number } | undefined;
  private flushed = { header: '', bytes: 0 };
  private hasLostFlush = false;
  private readonly oldFolders: string[] = [];
  /** For each connection, whether its open transaction has changed anything. */
  private readonly hasWritten = new WeakMap<Sqlite.Database, boolean>();

  private constructor(private readonly onFault: (description: string) => void) {}

  /** A new disk in place of the one before. `onFault` is told of each fault as it strikes. */
  static mount(onFault: (description: string) => void): Disk {
    return (current = new Disk(onFault));
  }

  arm(fault: Fault): void {
    this.armed = { fault, left: fault.after };
  }

  /** Returns the fault, if it has not struck. */
  disarm(): Fault | undefined {
    const fault = this.armed?.fault;
    this.armed = undefined;
    return fault;
  }

  /** Carries on in a copy of the files as they are at this moment. */
  crash(kind: Crash): void {
    if (this.hasCrashed) return;
    const [from, to] = [this.folder, newFolder()];
    for (const name of fs.readdirSync(from).filter((file) => !/\.(lock|tmp)$|-shm$/.test(file))) {
      fs.copyFileSync(join(from, name), join(to, name));
    }
    this.oldFolders.push(from);
    this.folder = to;
    const log = this.log();
    if (log && (kind === 'power cut' || this.hasLostFlush)) {
      fs.truncateSync(join(to, LOG), log.header === this.flushed.header ? this.flushed.bytes : 0);
    }
    [this.hasCrashed, this.hasLostFlush, this.armed] = [true, false, undefined];
  }

  /** One column of a table, as another process would read it. */
  stored(column: string, table: string): Set<unknown> {
    const connection = new Sqlite(join(this.folder, DATABASE), { readonly: true });
    try {
      return new Set(connection.prepare(`SELECT ${column} FROM ${table}`).pluck().all());
    } finally {
      connection.close();
    }
  }

  remove(): void {
    for (const folder of [...this.oldFolders, this.folder]) fs.rmSync(folder, { recursive: true, force: true });
  }

  execute(statement: Sqlite.Statement, run: () => unknown): unknown {
    const { database, source } = statement;
    if (database.readonly || !database.name.endsWith(DATABASE)) return run();
    if (this.hasCrashed) throw new Sqlite.SqliteError('the process has ended', 'SQLITE_MISUSE');
    if (!this.hasWritten.has(database)) {
      this.hasWritten.set(database, false);
      // So that the log only grows, and its length says what was flushed.
      database.exec('PRAGMA wal_autocheckpoint = 0');
    }
    if (!database.inTransaction) this.hasWritten.set(database, false);
    const isCommit = source === 'COMMIT';
    const needsRoom = database.inTransaction ? isCommit && this.hasWritten.get(database) : isWrite(statement);
    const effect = this.strike(isCommit ? 'commit' : 'any', source) ?? (this.isFull && needsRoom && 'rollback');
    if (effect === 'error') throw new Sqlite.SqliteError('disk I/O error', 'SQLITE_IOERR');
    if (effect === 'rollback') {
      if (database.inTransaction) database.exec('ROLLBACK');
      throw new Sqlite.SqliteError('database or disk is full', 'SQLITE_FULL');
    }
    const result = run();
    const changedNothing =
      !source.startsWith('CREATE') && (result as Partial<Sqlite.RunResult> | undefined)?.changes === 0;
    if (isWrite(statement) && !changedNothing) this.hasWritten.set(database, true);
    return result;
  }

  /** Stands in for the system call, since what reached the disk is for the simulation to say. */
  flush({ fd }: FileHandle): Promise<void> {
    const isLog = fs.fstatSync(fd).ino === fs.statSync(join(this.folder, LOG), { throwIfNoEntry: false })?.ino;
    if (this.strike('flush', isLog ? 'the flush of the log' : 'the flush of a file')) {
      // Linux drops the pages that it could not write, and reports success the next time.
      this.hasLostFlush ||= isLog;
      return Promise.reject(systemError('EIO', 'i/o error'));
    }
    if (isLog && !this.hasCrashed && !this.hasLostFlush) this.flushed = this.log() ?? this.flushed;
    return Promise.resolve();
  }

  private strike(operation: Fault['at'], name: string): 'error' | 'rollback' | undefined {
    const { armed } = this;
    if (!armed || !['any', operation].includes(armed.fault.at) || armed.left-- > 0) return undefined;
    this.armed = undefined;
    const { effect } = armed.fault;
    this.onFault(`${effect} at ${name.slice(0, 40)}`);
    if (effect === 'error' || effect === 'rollback') return effect;
    this.crash(effect);
    return undefined;
  }

  private log(): { header: string; bytes: number } | undefined {
    const path = join(this.folder, LOG);
    if (!fs.existsSync(path)) return undefined;
    const [fd, header] = [fs.openSync(path, 'r'), Buffer.alloc(LOG_HEADER_BYTES)];
    fs.readSync(fd, header);
    const { size } = fs.fstatSync(fd);
    fs.closeSync(fd);
    return { header: header.toString('hex'), bytes: size };
  }
}

function isWrite({ readonly, source }: Sqlite.Statement): boolean {
  return !readonly && !/^(PRAGMA|BEGIN)/.test(source);
}

function newFolder(): string {
  return fs.mkdtempSync(join(fs.existsSync('/dev/shm') ? '/dev/shm' : tmpdir(), 'keybound-simulation-'));
}

function systemError(code: string, message: string): Error {
  return Object.assign(new Error(`${code}: ${message}`), { code });
}

type Method<This> = (this: This, ...values: unknown[]) => unknown;

/** Routes the process's statements, flushes and writes to the disk that is mounted. Call it once. */
export async function interceptStorage(): Promise<void> {
  const sample = new Sqlite(':memory:');
  const statements = Object.getPrototypeOf(sample.prepare('SELECT 1')) as Record<
    'run' | 'get' | 'all',
    Method<Sqlite.Statement>
  >;
  sample.close();
  for (const name of ['run', 'get', 'all'] as const) {
    const original = statements[name];
    statements[name] = function (...values) {
      const run = () => original.apply(this, values);
      return current ? current.execute(this, run) : run();
    };
  }

  const file = await open(import.meta.filename);
  const files = Object.getPrototypeOf(file) as Record<'sync' | 'datasync' | 'writeFile', Method<FileHandle>>;
  await file.close();
  const { writeFile } = files;
  files.writeFile = function (...values) {
    if (!current?.isFull) return writeFile.apply(this, values);
    return Promise.reject(systemError('ENOSPC', 'no space left on device'));
  };
  files.sync = files.datasync = function () {
    return current?.flush(this);
  };

  // The issuer says why, and ends its process, after a failed flush.
  const complain = process.stderr.write.bind(process.stderr);
  process.stderr.write = (text: string) => text.startsWith('keybound: cannot flush') || complain(text);
  process.exit = (() => current?.crash('kill')) as typeof process.exit;
}
