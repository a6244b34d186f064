import { InitialSchema } from './initial-schema.js';
import { PolicyNotesTable } from './policy-notes.js';
import { SettledTimeTable } from './settled-time.js';

/** In order. A migration that has been released is never edited. */
export const MIGRATIONS = [InitialSchema, SettledTimeTable, PolicyNotesTable];
