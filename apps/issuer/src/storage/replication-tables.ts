import { EntitySchema } from 'typeorm';
import type { Topic } from './engine.js';

/** What replicas poll. */
export interface TopicRow {
  /** Nobody follows `probe`, which is written only to see that writes work. */
  readonly topic: Topic | 'probe';
  /** Different after every change. */
  readonly version: string;
}

export const topicTable = new EntitySchema<TopicRow>({
  name: 'topics',
  columns: { topic: { type: 'text', primary: true }, version: { type: 'text' } },
});

/** One commit that changed resources. Only the latest are kept. */
export interface ResourceChangeRow {
  readonly revision: number;
  /** Random. It tells this commit from one that had the same revision before the database lost commits. */
  readonly mark: string;
  /** A JSON list of the IDs that were written or deleted. */
  readonly ids: string;
}

export const resourceChangeTable = new EntitySchema<ResourceChangeRow>({
  name: 'resource_changes',
  columns: {
    revision: { type: 'bigint', primary: true, transformer: { from: Number, to: (value: unknown) => value } },
    mark: { type: 'text' },
    ids: { type: 'text' },
  },
});
