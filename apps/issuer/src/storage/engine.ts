import type { EntityManager } from 'typeorm';

/** A part of the stored state of which each issuer keeps a copy in memory. */
export type Topic = 'authority' | 'resources' | 'federation';

/** It must not begin or end a transaction, as `manager.save` does. A statement that fails, fails the whole of it. */
export type Work<T> = (manager: EntityManager) => Promise<T>;

export interface TransactionOptions {
  /** No other transaction with this lock runs at the same time, in any process. */
  readonly lock?: Topic | 'schema';
  /** It only reads, and sees the database as it was at one moment. */
  readonly snapshot?: boolean;
  /** It may take as long as it likes, as a migration or a backup does. */
  readonly unhurried?: boolean;
}

/** What differs between SQLite and PostgreSQL. */
export interface Engine {
  /** Names the database in messages. */
  readonly label: string;
  /** How many transactions have written something and been committed. */
  readonly writes: number;
  /** Rejects with a {@link DatabaseFailure}, or with whatever `work` itself threw. */
  transaction<T>(work: Work<T>, options?: TransactionOptions): Promise<T>;
  close(): Promise<void>;
}

// By SQLite's result codes, PostgreSQL's SQLSTATEs, and two codes of our own.
const SUMMARIES: readonly (readonly [RegExp, string])[] = [
  [/^(SQLITE_FULL|53100)$/, 'its disk is full'],
  [/^(SQLITE_READONLY|25006)/, 'it is read-only'],
  [/^(SQLITE_IOERR|58030)/, 'its disk is full or faulty'],
  [/^(SQLITE_CORRUPT|SQLITE_NOTADB|XX001|XX002)/, 'it is damaged'],
  [/^FILE_MOVED$/, 'its file was deleted or replaced'],
  [/^COMMIT_WAITING$/, 'it does not confirm commits'],
];

/** The database refused a statement, or did not answer. */
export class DatabaseFailure extends Error {
  override readonly name = 'DatabaseFailure';
  /** What any caller may be told, if the failure is of a known kind. The message can name hosts, files and tables. */
  readonly summary: string | undefined;

  constructor(cause: unknown) {
    super(reasonOf(cause), { cause });
    this.summary = SUMMARIES.find(([codes]) => codes.test(codeOf(cause)))?.[1];
  }
}

export function codedError(code: string, message: string): Error {
  return Object.assign(new Error(message), { code });
}

export function codeOf(error: unknown): string {
  return error instanceof Error && 'code' in error ? String(error.code) : '';
}

export function reasonOf(error: unknown): string {
  // Node reports a name of which every address failed as an AggregateError without a message.
  if (error instanceof AggregateError) return reasonOf(error.errors[0]);
  return error instanceof Error ? error.message : 'unknown error';
}
