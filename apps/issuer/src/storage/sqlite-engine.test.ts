import 'reflect-metadata';
import { copyFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '@keybound/testing';
import Sqlite from 'better-sqlite3';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { SqliteEngine, sqlitePath } from './sqlite-engine.js';

afterEach(() => void vi.restoreAllMocks());

async function open() {
  const dataDir = scratchFolder();
  const engine = await SqliteEngine.open(dataDir, 'write');
  onTestFinished(() => engine.close());
  await engine.transaction((manager) => manager.query('CREATE TABLE notes (id TEXT PRIMARY KEY, body BLOB)'));
  const stored = () => {
    const reader = new Sqlite(sqlitePath(dataDir), { readonly: true });
    const ids = reader.prepare('SELECT id FROM notes ORDER BY id').pluck().all();
    reader.close();
    return ids;
  };
  return { engine, path: sqlitePath(dataDir), stored, add: (id) => engine.transaction((m) => insert(m, id)) };
}

const insert = (manager, id, bytes = 1) => manager.query('INSERT INTO notes VALUES (?, zeroblob(?))', [id, bytes]);

/** Fails the next run of each statement, with or without the rollback that SQLite can make by itself. */
function failOnce(statements, rollsBack) {
  const prototype = Object.getPrototypeOf(new Sqlite(':memory:').prepare('SELECT 1'));
  const { run } = prototype;
  const left = new Set(statements);
  vi.spyOn(prototype, 'run').mockImplementation(function (...values) {
    if (!left.delete(this.source)) return run.apply(this, values);
    if (rollsBack && this.database.inTransaction) this.database.exec('ROLLBACK');
    throw new Sqlite.SqliteError('database or disk is full', 'SQLITE_FULL');
  });
}

test.for([
  [['BEGIN'], false],
  [['COMMIT'], true],
  [['COMMIT'], false],
  [['COMMIT', 'ROLLBACK'], false],
])('after a failed %j (SQLite rolls back: %s), what is acknowledged is committed', async ([statements, rollsBack]) => {
  const { add, stored } = await open();
  for (const id of ['a', 'b']) {
    failOnce(statements, rollsBack);
    await expect(add(`lost ${id}`)).rejects.toMatchObject({ summary: 'its disk is full' });
    vi.restoreAllMocks();
  }
  await add('kept');
  expect(stored()).toEqual(['kept']);
});

test.for([
  ['ends the transaction', (manager) => manager.query("INSERT OR ROLLBACK INTO notes VALUES ('before', '')")],
  ['leaves it open', (manager) => insert(manager, 'before')],
])('work that swallows an error which %s stores nothing', async ([, fail]) => {
  const { engine, stored } = await open();
  const outcome = engine.transaction(async (manager) => {
    await insert(manager, 'before');
    await Promise.allSettled([fail(manager), insert(manager, 'beside')]);
    await insert(manager, 'after').catch(() => undefined);
  });
  await expect(outcome).rejects.toMatchObject({ name: 'DatabaseFailure', message: expect.stringContaining('UNIQUE') });
  expect(stored()).toEqual([]);
});

test('a statement that comes after its transaction is refused', async () => {
  const { engine, stored } = await open();
  const manager = await engine.transaction(async (manager) => manager);
  await expect(insert(manager, 'late')).rejects.toThrow('the transaction has ended');
  expect(stored()).toEqual([]);
});

test.for(['deleted', 'replaced'])('no write is acknowledged while the file is %s', async (kind) => {
  const { add, path, stored } = await open();
  const aside = join(path, '../aside');
  renameSync(path, aside);
  if (kind === 'replaced') copyFileSync(aside, path);
  await expect(add('lost')).rejects.toMatchObject({ summary: 'its file was deleted or replaced' });
  renameSync(aside, path);
  await add('kept');
  expect(stored()).toEqual(['kept']);
});

test('the commits in a log that is deleted are saved, and writes go on in a new one', async () => {
  const { add, path, stored } = await open();
  await add('before');
  rmSync(`${path}-wal`);
  await expect(add('refused')).rejects.toMatchObject({ summary: 'its file was deleted or replaced' });
  await add('later');
  expect(stored()).toEqual(['before', 'later']);
});

test('only a commit that changed a row counts as a write', async () => {
  const { engine, add } = await open();
  await add('a');
  await engine.transaction((manager) => manager.query("DELETE FROM notes WHERE id = 'b'"));
  expect(engine.writes).toBe(1);
});
