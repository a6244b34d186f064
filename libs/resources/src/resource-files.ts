import {
  DocumentError,
  isMapping,
  MAX_ENTRIES,
  MAX_RESOURCES,
  MAX_VALUES,
  TOO_LARGE,
  TOO_WIDE,
  WIDE_FIELDS,
  TOO_MANY,
  type Document,
  type Position,
} from './document.js';
import { readJsonDocuments } from './json-documents.js';
import { KINDS } from './kinds.js';
import { keyOf, parseResource, type Problem, type Resource } from './resource.js';
import { readYamlDocuments } from './yaml-documents.js';

export const MAX_RESOURCE_FILE_BYTES = 64 * 2 ** 20;
// What a Kubernetes API server stores, so that no resource from a cluster is too large.
const MAX_RESOURCE_MIB = 1.5;
const MAX_PROBLEMS = 20;
// Reading goes on after a problem in order to find more, but not through megabytes of junk.
const MAX_REFUSED_VALUES = 20_000;
const MAX_EMPTY_IN_A_ROW = 10_000;
const LIST_KINDS: readonly unknown[] = ['List', ...Object.keys(KINDS).map((kind) => `${kind}List`)];

export interface ResourceFile {
  readonly name: string;
  /** As `decodeText` gives it. */
  readonly text: string;
}

/** Where a resource was written. */
export interface Origin extends Position {
  readonly file: string;
  /** Its place in a list, such as `items[3]`; empty if it is the whole document. */
  readonly item: string;
}

export interface FoundResource {
  readonly resource: Resource;
  readonly origin: Origin;
}

export type LocatedProblem = Problem & { readonly origin: Origin };

/** Reads and validates YAML or JSON files. It gives every resource or, if any is wrong, lines that say what to mend. */
export function parseResourceFiles(
  files: readonly ResourceFile[],
): { found: FoundResource[] } | { problems: string[] } {
  const found = new Map<string, FoundResource>();
  let problems: LocatedProblem[] = [];
  for (const result of resultsOf(files)) {
    if ('problems' in result) {
      problems = problems.concat(
        result.problems.slice(0, MAX_PROBLEMS + 1).map((p) => ({ ...p, origin: result.origin })),
      );
    } else if (found.size === MAX_RESOURCES) {
      problems.push({ origin: result.origin, field: '', message: TOO_MANY });
      break;
    } else {
      const key = keyOf(result.resource);
      const first = found.get(key)?.origin;
      if (!first) found.set(key, result);
      else
        problems.push({
          origin: result.origin,
          field: 'metadata.name',
          message: `${key} is also in ${placeOf(first)}`,
        });
    }
    if (problems.length > MAX_PROBLEMS) break;
  }
  return problems.length > 0 ? { problems: describeProblems(problems) } : { found: [...found.values()] };
}

/** A line for each of the first problems, naming its file, document and field. */
export function describeProblems(problems: readonly LocatedProblem[]): string[] {
  const lines = problems
    .slice(0, MAX_PROBLEMS)
    .map(({ origin, field, message }) => `${placeOf(origin, field)}: ${message}`);
  return problems.length > MAX_PROBLEMS ? [...lines, `only the first ${MAX_PROBLEMS} problems are shown`] : lines;
}

function placeOf({ file, number, line, item }: Origin, field = ''): string {
  const path = [item, field].filter(Boolean).join('.');
  return `${file}, document ${number} (line ${line})${path && `, ${path}`}`;
}

function* resultsOf(
  files: readonly ResourceFile[],
): Generator<FoundResource | { origin: Origin; problems: Problem[] }> {
  let refusedValues = 0;
  for (const { name: file, text } of files) {
    try {
      let empty = 0;
      for (const document of readJsonDocuments(text) ?? readYamlDocuments(text)) {
        const { number, line } = document;
        for (const [item, input] of itemsOf(document)) {
          const result = validate(input);
          yield { ...result, origin: { file, number, line, item } };
          if ('problems' in result) refusedValues += countValues(input);
          if (refusedValues > MAX_REFUSED_VALUES) return;
          empty = -1;
        }
        if (++empty > MAX_EMPTY_IN_A_ROW) {
          throw new DocumentError({ number, line }, [], `follows ${MAX_EMPTY_IN_A_ROW} documents with no resource`);
        }
      }
    } catch (error) {
      if (!(error instanceof DocumentError)) throw error;
      yield {
        origin: { file, ...error.position, item: '' },
        problems: [{ field: error.field, message: error.message }],
      };
    }
  }
}

function* itemsOf({ value, firstItem = 0, isUnfinished }: Document): Generator<[item: string, input: unknown]> {
  // kubectl writes a list's `kind` after its items.
  const mayBeList = isUnfinished === true && isMapping(value) && !('kind' in value);
  if (!mayBeList && !isList(value)) {
    if (value !== null) yield ['', value];
  } else if (Array.isArray(value.items)) {
    for (const [index, input] of value.items.entries()) yield [`items[${firstItem + index}]`, input];
  } else if (value.items !== null) {
    yield ['', value];
  }
}

function validate(input: unknown): ReturnType<typeof parseResource> {
  if (isList(input)) {
    return { problems: [{ field: 'items', message: 'must be a list of resources, and cannot be inside another' }] };
  }
  // The schemas describe every value that is wrong, at a cost for each.
  if (countValues(input) > MAX_VALUES) return { problems: [{ field: '', message: TOO_LARGE }] };
  if (isTooWide(input)) return { problems: [{ field: '', message: TOO_WIDE }] };
  if (JSON.stringify(input).length > MAX_RESOURCE_MIB * 2 ** 20) {
    return {
      problems: [{ field: '', message: `is larger than the limit of ${MAX_RESOURCE_MIB} MiB for one resource` }],
    };
  }
  return parseResource(input);
}

/** Stops once it is past the limit. */
function countValues(value: unknown, before = 0): number {
  let count = before + 1;
  if (typeof value !== 'object' || value === null) return count;
  for (const member of Array.isArray(value) ? (value as unknown[]) : Object.values(value)) {
    count = countValues(member, count);
    if (count > MAX_VALUES) break;
  }
  return count;
}

function isTooWide(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const entries = Object.entries(value);
  return (
    entries.length > MAX_ENTRIES || entries.some(([key, member]) => !WIDE_FIELDS.includes(key) && isTooWide(member))
  );
}

function isList(value: unknown): value is Record<string, unknown> {
  return isMapping(value) && LIST_KINDS.includes(value.kind);
}
