import { hash } from 'node:crypto';
import { Inject, Injectable } from '@nestjs/common';
import { MoreThan, type EntityManager } from 'typeorm';
import { Authority } from '../authority/authority.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { inChunks } from '../storage/database.js';
import { policyNoteTable, type PolicyNoteRow } from '../storage/policy-note-table.js';
import { SettledTime } from '../storage/settled-time.js';
import { PolicyChanges } from './policy-changes.js';
import { notesFor, textOf, type Edit } from './policy-notes.js';
import { ResourceIndex } from './resource-index.js';
import { CLOCK_SKEW_MS, tokenHorizon } from './token-horizon.js';

/** Stores notes in the commit that causes them, so that no restart or other replica can miss one. */
@Injectable()
export class NoteStore {
  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly index: ResourceIndex,
    private readonly authority: Authority,
    private readonly time: SettledTime,
    private readonly changes: PolicyChanges,
  ) {}

  /** Call it before the index has the edits. */
  async write(manager: EntityManager, edits: readonly Edit[], revision: number): Promise<PolicyNoteRow[]> {
    const notes = notesFor(edits, this.index, (service) => this.changes.notedAt(service));
    if (notes.length === 0) return [];
    const { databaseUrl, databaseGrace, maxTokenTtl } = this.settings;
    // A replica that has lost the database goes on issuing tokens by the old policy.
    const issuedBy = this.time.read().now + (databaseUrl ? databaseGrace : 0);
    const expiresAt = tokenHorizon(issuedBy, maxTokenTtl, this.time, this.authority.ring) + CLOCK_SKEW_MS;
    const rows = notes.map((note) => ({ id: hash('sha256', textOf(note)), ...note, revision, expiresAt }));
    for (const chunk of inChunks(rows)) await manager.upsert(policyNoteTable, chunk, ['id']);
    return rows;
  }

  readSince(manager: EntityManager, revision: number): Promise<PolicyNoteRow[]> {
    return manager.findBy(policyNoteTable, { revision: MoreThan(revision) });
  }
}
