import { encodeRule, EVERY_CALLER, policyDigestOf, type Digest, type EntryBody } from '@keybound/protocol';
import { TrustDomain } from '@keybound/spiffe';
import { AccessRules } from './access-rules.js';
import type { Audiences } from './audiences.js';
import type { Note } from './policy-notes.js';
import type { ResourceIndex } from './resource-index.js';

export interface EntriesSnapshot {
  readonly index: ResourceIndex;
  readonly audiences: Pick<Audiences, 'standsFor'>;
  /** How many rules, scopes and subjects the entries may hold together. */
  readonly room: number;
}

export interface Decided {
  readonly entries: Map<Digest, EntryBody>;
  readonly size: number;
  /** The rules did not fit, so the callers that have lost something are refused outright. */
  readonly isOverfull: boolean;
}

const GONE: EntryBody = { narrowed: true, rules: [] };

/**
 * What the feed must say, given the notes on one service's rules, one party or one alias. It follows from policy as it is
 * now, so whatever is deleted and applied again needs no undoing.
 */
export function decideEntries(notes: readonly Note[], snapshot: EntriesSnapshot): Decided {
  const [first] = notes;
  if (first?.kind === 'narrowed' || first?.kind === 'widened') return entriesForRules(first.service, notes, snapshot);
  const key = first && keyIfGone(first, snapshot);
  return { entries: new Map(key ? [[key, GONE]] : []), size: 0, isOverfull: false };
}

function keyIfGone({ kind, service, name }: Note, { index, audiences }: EntriesSnapshot): Digest | undefined {
  if (kind === 'alias') return audiences.standsFor(name, service) ? undefined : policyDigestOf.alias(service, name);
  const domain = /^spiffe:\/\/([^/]+)$/.exec(name)?.[1];
  const exists = domain
    ? index.isFederated(TrustDomain.parse(domain))
    : (index.identityOf(name) ?? index.clientNamed(name));
  return exists ? undefined : policyDigestOf.party(name);
}

// A caller that has lost one rule may be served by another, so every rule that could match it is published too.
function entriesForRules(service: string, notes: readonly Note[], { index, room }: EntriesSnapshot): Decided {
  const all = index.rulesFor(service) ?? AccessRules.NONE;
  const narrowed = new Set(notes.filter(({ kind }) => kind === 'narrowed').map(({ name }) => name));
  const overlapping = narrowed.has(EVERY_CALLER)
    ? all.patterns
    : [...narrowed].flatMap((from) => all.overlapping(from));
  const patterns = [...new Set([...notes.map(({ name }) => name), ...overlapping])];
  const size = patterns
    .flatMap((from) => all.withFrom(from))
    .reduce((sum, { scopes, onBehalfOf = [] }) => sum + 1 + scopes.length + onBehalfOf.length, 0);
  const keyOf = (from: string) => policyDigestOf.rules(service, from);
  if (size > room)
    return { entries: new Map([...narrowed].map((from) => [keyOf(from), GONE])), size: 0, isOverfull: true };
  const bodyOf = (from: string) => ({
    narrowed: narrowed.has(from),
    rules: all.withFrom(from).map((rule) => encodeRule(service, from, rule)),
  });
  return { entries: new Map(patterns.map((from) => [keyOf(from), bodyOf(from)])), size, isOverfull: false };
}
