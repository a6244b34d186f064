import type { EntityManager, EntitySchema } from 'typeorm';
import { inChunks } from './database.js';

// Few enough that a SQLite session, which keeps 100 prepared statements, has one for each size of chunk.
const ROWS_PER_STATEMENT = 32;

/**
 * A plain INSERT, for tables of text and numbers. TypeORM's query builder takes longer to name the parameters than the
 * database takes to store them. Only the schema's names reach the statement; every value is a parameter.
 */
export async function insertRows<Row extends object>(
  manager: EntityManager,
  table: EntitySchema<Row>,
  rows: readonly Row[],
): Promise<void> {
  const { driver } = manager.dataSource;
  const { tableName, columns } = manager.dataSource.getMetadata(table);
  const names = columns.map(({ databaseName }) => driver.escape(databaseName)).join(', ');
  for (const chunk of inChunks(rows, ROWS_PER_STATEMENT)) {
    const values: unknown[] = [];
    const parameter = (value: unknown) => driver.createParameter('', values.push(value) - 1);
    const tuples = chunk.map((row) => columns.map(({ propertyName }) => parameter(row[propertyName as keyof Row])));
    await manager.query(`INSERT INTO ${driver.escape(tableName)} (${names}) VALUES (${tuples.join('), (')})`, values);
  }
}
