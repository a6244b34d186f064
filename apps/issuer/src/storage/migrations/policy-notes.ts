import { Table, type MigrationInterface, type QueryRunner } from 'typeorm';

/** Schema version 3. A running replica of version 1 never looks at the new table. */
export class PolicyNotesTable implements MigrationInterface {
  readonly name = 'PolicyNotes0000000000003';

  async up(runner: QueryRunner): Promise<void> {
    const columns = [
      { name: 'id', type: 'text', isPrimary: true },
      ...['kind', 'service', 'name'].map((name) => ({ name, type: 'text' })),
      ...['revision', 'expires_at'].map((name) => ({ name, type: 'bigint' })),
    ];
    const indices = [{ name: 'policy_notes_by_revision', columnNames: ['revision'] }];
    await runner.createTable(new Table({ name: 'policy_notes', columns, indices }));
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.dropTable('policy_notes');
  }
}
