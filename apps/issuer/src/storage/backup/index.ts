import 'reflect-metadata';
import { StartError } from '@keybound/daemon';
import { createFolder } from '@keybound/files';
import { SECOND, systemClock, type Clock } from '@keybound/timing';
import type { EntityManager } from 'typeorm';
import type { DatabaseUrl } from '../database-url.js';
import { DatabaseFailure, type Engine, type Work } from '../engine.js';
import { lockFolder } from '../folder-lock.js';
import { appliedMigrations, migrate, refuseNewer, runnerOf } from '../schema.js';
import { SqliteEngine } from '../sqlite-engine.js';
import type { Access } from '../sqlite-file.js';
import { authorityTable } from '../tables.js';
import { BackupWriter, damaged, FORMAT, readBackup, type Entry, type Header, type Row } from './format.js';
import { StoredTable } from './stored-table.js';

const VERSION = 1;
const ROWS_PER_INSERT = 500;
// An issuer writes to these even when it has refused to start, or runs on while its database is emptied.
const BOOKKEEPING = ['topics', 'clock'];
const CONNECT_TIMEOUT_MS = 30 * SECOND;

export type Store = { readonly databaseUrl: DatabaseUrl } | { readonly dataDir: string };

export interface Summary {
  /** Names the database. */
  readonly store: string;
  readonly takenAt: string;
  /** By table. */
  readonly rows: Record<string, number>;
}

/** Writes out the store as it was at one moment. It only reads, so issuers can be running or not. */
export function backUp(store: Store, output: (text: string) => Promise<void>, clock = systemClock): Promise<Summary> {
  return inTransaction(store, 'read', clock, ({ label }) => async (manager) => {
    const takenAt = new Date(clock.now()).toISOString();
    const migrations = await appliedMigrations(manager);
    refuseNewer(migrations, label);
    // A refused start leaves empty tables, and a backup of those would push out a good one.
    if (migrations.length === 0 || !(await manager.exists(authorityTable))) {
      throw new StartError(`no issuer has used ${label}, so there is nothing to back up`);
    }
    const writer = new BackupWriter(output);
    const rows: Summary['rows'] = {};
    await writer.write([{ format: FORMAT, version: VERSION, takenAt, migrations }]);
    for (const table of await StoredTable.all(manager)) {
      let count = 0;
      await writer.write([{ table: table.name, columns: table.columns }]);
      for await (const page of table.pages()) {
        count += page.length;
        await writer.write(page);
      }
      rows[table.name] = count;
    }
    await writer.finish();
    return { store: label, takenAt, rows };
  });
}

/** Fills an empty store, in one transaction. The rows go into the schema that they came from, which is then migrated. */
export async function restore(store: Store, input: AsyncIterable<Buffer>, clock = systemClock): Promise<Summary> {
  const entries = readBackup(input);
  const { version, takenAt, migrations } = (await entries.next()).value as Header;
  refuseNewer(version === VERSION ? migrations : ['unknown'], 'the backup');
  return inTransaction(store, 'write', clock, ({ label }) => async (manager) => {
    await clear(manager, label);
    await migrate(manager, label, migrations);
    const rows = await load(await StoredTable.all(manager), entries);
    await migrate(manager, label);
    // spiffe_sequence may only rise, and it may have risen since the backup, though not as often as once a second.
    const seconds = Math.max(Math.ceil((clock.now() - Date.parse(takenAt)) / SECOND), 1);
    await manager.updateAll(authorityTable, { sequence: () => `sequence + ${seconds}` });
    return { store: label, takenAt, rows };
  });
}

// A start that failed can leave tables behind. They may go only if they hold nothing but bookkeeping.
async function clear(manager: EntityManager, label: string): Promise<void> {
  const migrations = await appliedMigrations(manager);
  refuseNewer(migrations, label);
  if (migrations.length === 0) return;
  const tables = await StoredTable.all(manager);
  for (const table of tables.filter(({ name }) => !BOOKKEEPING.includes(name))) {
    if (!(await table.isEmpty())) throw new StartError(`${label} is not empty; restore into a new folder or database`);
  }
  for (const name of [...tables.map((table) => table.name), 'migrations']) await runnerOf(manager).dropTable(name);
}

async function load(tables: readonly StoredTable[], entries: AsyncIterable<Entry>): Promise<Summary['rows']> {
  const counts: Summary['rows'] = {};
  const batch: Row[] = [];
  let table: StoredTable | undefined;
  for await (const entry of entries) {
    if (Array.isArray(entry)) {
      if (entry.length !== table?.columns.length) throw damaged('a row does not fit its table');
      counts[table.name] = (counts[table.name] ?? 0) + 1;
      if (batch.push(entry) === ROWS_PER_INSERT) await table.insert(batch.splice(0));
    } else if ('table' in entry) {
      await table?.insert(batch.splice(0));
      // Only names from the database's own schema ever reach a statement.
      table = tables.find(({ name, columns }) => name === entry.table && columns.join() === entry.columns.join());
      if (!table) throw damaged('a table is not one of its release');
      counts[table.name] = 0;
    }
  }
  await table?.insert(batch);
  return counts;
}

async function inTransaction<T>(
  store: Store,
  access: Access,
  clock: Clock,
  workFor: (engine: Engine) => Work<T>,
): Promise<T> {
  const isLocked = 'dataDir' in store && access === 'write';
  if (isLocked) await createFolder(store.dataDir, 0o700);
  const unlock = isLocked ? lockFolder(store.dataDir) : undefined;
  let engine: Engine | undefined;
  try {
    engine = await open(store, access, clock);
    const kind = access === 'read' ? { snapshot: true } : ({ lock: 'schema' } as const);
    return await engine.transaction(workFor(engine), { ...kind, unhurried: true });
  } catch (cause) {
    if (!(engine && cause instanceof DatabaseFailure)) throw cause;
    throw new StartError(`cannot ${access} ${engine.label}: ${cause.message}`, { cause });
  } finally {
    await engine?.close();
    unlock?.();
  }
}

async function open(store: Store, access: Access, clock: Clock): Promise<Engine> {
  if ('dataDir' in store) return SqliteEngine.open(store.dataDir, access);
  const { PostgresEngine } = await import('../postgres/postgres-engine.js');
  return PostgresEngine.open(store.databaseUrl, CONNECT_TIMEOUT_MS, clock);
}
