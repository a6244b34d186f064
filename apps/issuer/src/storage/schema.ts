import { StartError } from '@keybound/daemon';
import { MigrationExecutor, type EntityManager, type MigrationInterface, type QueryRunner } from 'typeorm';
import { MIGRATIONS } from './migrations/index.js';

const KNOWN: MigrationInterface[] = MIGRATIONS.map((Migration) => new Migration());

export function runnerOf({ queryRunner }: EntityManager): QueryRunner {
  if (!queryRunner) throw new Error('not in a transaction');
  return queryRunner;
}

/** The names of the migrations that a database has had. */
export async function appliedMigrations(manager: EntityManager): Promise<string[]> {
  if (!(await runnerOf(manager).hasTable('migrations'))) return [];
  const rows = await manager.query<{ name: string }[]>('SELECT name FROM migrations ORDER BY id');
  return rows.map(({ name }) => name);
}

/** This release could misread, or quietly drop, whatever a migration that it does not know has added. */
export function refuseNewer(migrations: readonly string[], label: string): void {
  if (migrations.every((name) => KNOWN.some((known) => known.name === name))) return;
  throw new StartError(`${label} is from a newer release of Keybound, and was left untouched; use that release`);
}

export function isUpToDate(migrations: readonly string[]): boolean {
  return KNOWN.every(({ name = '' }) => migrations.includes(name));
}

/** Runs the migrations that are missing, or those of them in `only`. The transaction must hold the schema lock. */
export async function migrate(manager: EntityManager, label: string, only?: readonly string[]): Promise<void> {
  refuseNewer(await appliedMigrations(manager), label);
  const { dataSource } = manager;
  const wanted = KNOWN.filter(({ name = '' }) => only?.includes(name) ?? true);
  // The executor takes its list from the data source and from nowhere else.
  dataSource.migrations.splice(0, Infinity, ...wanted);
  const executor = new MigrationExecutor(dataSource, runnerOf(manager));
  // The engine has begun one, of which TypeORM does not know.
  executor.transaction = 'none';
  await executor.executePendingMigrations();
}
