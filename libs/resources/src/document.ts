import { z } from 'zod';

/** Far deeper than any resource, `managedFields` included, and far too shallow to exhaust the stack. */
export const MAX_DEPTH = 64;

export const MAX_RESOURCES = 200_000;
export const TOO_MANY = `is over the limit of ${MAX_RESOURCES} resources`;
// The largest AccessPolicy has 135,000.
export const MAX_VALUES = 150_000;
export const TOO_LARGE = `is over the limit of ${MAX_VALUES} values for one resource`;
/** In one list or mapping of a resource. No field of a spec takes more than 1,000. */
export const MAX_ENTRIES = 20_000;
export const TOO_WIDE = `has a list or mapping of more than ${MAX_ENTRIES} entries, which no resource has`;
/** Kubernetes limits the bytes of these, and not the number of their entries. */
export const WIDE_FIELDS: readonly unknown[] = ['labels', 'annotations'];

export type Path = readonly (string | number)[];

export interface Position {
  /** Among the documents of its file, from 1. Empty ones count. */
  readonly number: number;
  readonly line: number;
}

/** One YAML or JSON document, not yet validated. */
export interface Document extends Position {
  readonly value: unknown;
  /** Set if a long list came in parts: the place in it of this part's first item. */
  readonly firstItem?: number;
  /** More of the list follows, and perhaps its `kind`. */
  readonly isUnfinished?: boolean;
}

/** Text that cannot be read as a document. Nothing after it is read either. */
export class DocumentError extends Error {
  override readonly name = 'DocumentError';
  readonly field: string;

  constructor(
    readonly position: Position,
    path: Path,
    message: string,
  ) {
    super(message);
    this.field = z.core.toDotPath(path.map((step) => (typeof step === 'string' ? step.slice(0, 64) : step)));
  }
}

export function tooDeep(position: Position): DocumentError {
  return new DocumentError(position, [], `is nested more than ${MAX_DEPTH} levels deep`);
}

export function repeatedKey(position: Position, path: Path): DocumentError {
  return new DocumentError(position, path, 'is given twice; remove one, or put "---" between two resources');
}

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
