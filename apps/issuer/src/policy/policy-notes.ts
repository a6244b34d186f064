import { EVERY_CALLER } from '@keybound/protocol';
import type { Resource, ResourceOf } from '@keybound/resources';
import type { PolicyNoteRow } from '../storage/policy-note-table.js';
import type { ResourceIndex } from './resource-index.js';

export type Note = Pick<PolicyNoteRow, 'kind' | 'service' | 'name'>;

/** `before` is absent for a new resource, and `after` for a deleted one. */
export interface Edit {
  readonly before: Resource | undefined;
  readonly after: Resource | undefined;
}

/** Past this many for one service, one note stands for all of its callers. */
export const MAX_NOTES_PER_SERVICE = 1000;

/**
 * Whose tokens a commit may affect. A note too many does no harm, since a note takes nothing away that policy gives.
 * @param index As it is before the commit.
 * @param notedAt How many notes a service has already.
 */
export function notesFor(edits: readonly Edit[], index: ResourceIndex, notedAt: (service: string) => number): Note[] {
  const counts = new Map<string, number>();
  const notes = new Map<string, Note>();
  for (const made of edits.flatMap((edit) => notesForEdit(edit, index))) {
    const { service } = made;
    const count = isOfRules(made) ? (counts.get(service) ?? notedAt(service)) + 1 : 0;
    if (isOfRules(made)) counts.set(service, count);
    const note = count > MAX_NOTES_PER_SERVICE ? ({ kind: 'narrowed', service, name: EVERY_CALLER } as const) : made;
    notes.set(textOf(note), note);
  }
  return [...notes.values()];
}

/** Whether it is about a service's rules, and not about a party or an alias that has gone. */
export function isOfRules({ kind }: Note): boolean {
  return kind === 'narrowed' || kind === 'widened';
}

export function textOf({ kind, service, name }: Note): string {
  return `${kind} ${service} ${name}`;
}

/** The note that deleting the resource would make, unless it is an AccessPolicy or no token rests on it. */
export function departureOf(resource: Resource | undefined, index: ResourceIndex): Note | undefined {
  const party = (name: string): Note => ({ kind: 'party', service: '', name });
  switch (resource?.kind) {
    case 'WorkloadIdentity':
      return party(index.subjectOf(resource));
    case 'OAuthClient':
      return party(resource.metadata.name);
    case 'FederatedTrustDomain':
      return party(`spiffe://${resource.spec.trustDomain}`);
    case 'AudienceAlias':
      return { kind: 'alias', service: index.idOf(resource.spec), name: resource.spec.audience };
    default:
      return undefined;
  }
}

function notesForEdit({ before, after }: Edit, index: ResourceIndex): Note[] {
  const [was, is] = [before, after].map((resource) => (resource?.kind === 'AccessPolicy' ? resource : undefined));
  if (was ?? is) return ruleNotes(was, is, index);
  const [left, stays] = [departureOf(before, index), departureOf(after, index)];
  return left && textOf(left) !== (stays && textOf(stays)) ? [left] : [];
}

type AccessPolicy = ResourceOf<'AccessPolicy'> | undefined;

function ruleNotes(before: AccessPolicy, after: AccessPolicy, index: ResourceIndex): Note[] {
  // No token can be about for a service that has had no rule, and a first apply may bring thousands of those.
  if (!before && after && !index.rulesFor(index.subjectOf(after))) return [];
  const [was, is] = [grantsOf(before, index), grantsOf(after, index)];
  const notes: Note[] = [];
  for (const [key, { service, name, scopes }] of was) {
    const kept = is.get(key)?.scopes;
    if (!kept || [...scopes].some((scope) => !kept.has(scope))) notes.push({ kind: 'narrowed', service, name });
  }
  for (const [key, { service, name, scopes }] of is) {
    const hasGained = [...scopes].some((scope) => !was.get(key)?.scopes.has(scope));
    if (hasGained && index.rulesFor(service)?.overlapping(name).length) notes.push({ kind: 'widened', service, name });
  }
  return notes;
}

/** The scopes that a policy gives, by service, caller and `onBehalfOf`. */
function grantsOf(policy: AccessPolicy, index: ResourceIndex) {
  const grants = new Map<string, { readonly service: string; readonly name: string; readonly scopes: Set<string> }>();
  if (!policy) return grants;
  const service = index.subjectOf(policy);
  for (const { client = '', from: name = client, scopes = [], onBehalfOf } of policy.spec.allow) {
    const key = JSON.stringify([service, name, onBehalfOf]);
    const grant = grants.get(key) ?? { service, name, scopes: new Set() };
    for (const scope of scopes) grant.scopes.add(scope);
    grants.set(key, grant);
  }
  return grants;
}
