import { EntitySchema } from 'typeorm';
import { integer, text } from './columns.js';

/** Says that tokens may be about which are older than a change of policy. What they still get is for policy to say. */
export interface PolicyNoteRow {
  /** A hash of the next three. */
  readonly id: string;
  /** A caller's rules lost or gained something, a party was deleted, or an alias left its service. */
  readonly kind: 'narrowed' | 'widened' | 'party' | 'alias';
  /** Empty for a party. */
  readonly service: string;
  /** A rule's `from` or `client`, the party, or the alias. */
  readonly name: string;
  /** That of the last commit to make this note. */
  readonly revision: number;
  /** When the last token from before that commit has expired. */
  readonly expiresAt: number;
}

export const policyNoteTable = new EntitySchema<PolicyNoteRow>({
  name: 'policy_notes',
  columns: {
    id: text('id', { primary: true }),
    kind: text('kind'),
    service: text('service'),
    name: text('name'),
    revision: integer('revision'),
    expiresAt: integer('expires_at'),
  },
  indices: [{ name: 'policy_notes_by_revision', columns: ['revision'] }],
});
