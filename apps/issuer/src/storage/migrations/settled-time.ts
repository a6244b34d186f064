import { Table, type MigrationInterface, type QueryRunner } from 'typeorm';

/** Schema version 2. A running replica of version 1 never looks at the new table. */
export class SettledTimeTable implements MigrationInterface {
  readonly name = 'SettledTime0000000000002';

  async up(runner: QueryRunner): Promise<void> {
    const times = ['settled_at', 'claimed_at', 'held_ms', 'latest_at'].map((name) => ({ name, type: 'bigint' }));
    await runner.createTable(
      new Table({ name: 'clock', columns: [{ name: 'id', type: 'text', isPrimary: true }, ...times] }),
    );
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.dropTable('clock');
  }
}
