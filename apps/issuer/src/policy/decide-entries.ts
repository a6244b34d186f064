import { encodeRule, EVERY_CALLER, policyDigestOf, type Digest, type EntryBody } from '@keybound/protocol';
import { TrustDomain } from '@keybound/spiffe';
import { AccessRules } from './access-rules.js';
import type { Audiences } from './audiences.js';
import { isOfRules, type Note } from './policy-notes.js';
import type { ResourceIndex } from './resource-index.js';

export interface EntriesSnapshot {
  readonly index: ResourceIndex;
  readonly audiences: Pick<Audiences, 'standsFor'>;
  /** How many entries, rules, scopes and subjects there may be together. */
  readonly room: number;
}

export interface Decided {
  readonly entries: Map<Digest, EntryBody>;
  readonly size: number;
  /** The rules did not fit, so every caller is refused. */
  readonly isOverfull: boolean;
}

const MOST_GONE = 32;
const GONE: EntryBody = { narrowed: true, rules: [] };

/**
 * What the feed must say, given the notes on one service's rules, one party or one alias. It follows from policy as it is
 * now, so whatever is deleted and applied again needs no undoing.
 */
export function decideEntries(notes: readonly Note[], snapshot: EntriesSnapshot): Decided {
  const [first] = notes;
  if (first && isOfRules(first)) return entriesForRules(first.service, notes, snapshot);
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
  const everything = { narrowed: new Set([EVERY_CALLER]), patterns: [EVERY_CALLER, ...all.patterns] };
  const overlapping = [...narrowed].flatMap((from) => all.overlapping(from));
  const affected = { narrowed, patterns: [...new Set([...notes.map(({ name }) => name), ...overlapping])] };
  const sizeOf = ({ patterns }: typeof affected) =>
    patterns
      .flatMap((from) => all.withFrom(from))
      .reduce((sum, { scopes, onBehalfOf = [] }) => sum + 1 + scopes.length + onBehalfOf.length, patterns.length);
  // With many callers gone and few left, it takes less room to say who is left.
  const isBrief = !narrowed.has(EVERY_CALLER) && narrowed.size <= all.patterns.length + MOST_GONE;
  const chosen = [...(isBrief ? [affected] : []), everything].find((way) => sizeOf(way) <= room);
  const keyOf = (from: string) => policyDigestOf.rules(service, from);
  if (!chosen) {
    // Without a narrowed caller, the entries would only have had some callers fetch their new scopes sooner.
    const entries = new Map(narrowed.size > 0 ? [[keyOf(EVERY_CALLER), GONE]] : []);
    return { entries, size: 0, isOverfull: narrowed.size > 0 && all.patterns.length > 0 };
  }
  const bodyOf = (from: string) => ({
    narrowed: chosen.narrowed.has(from),
    rules: all.withFrom(from).map((rule) => encodeRule(service, from, rule)),
  });
  return {
    entries: new Map(chosen.patterns.map((from) => [keyOf(from), bodyOf(from)])),
    size: sizeOf(chosen),
    isOverfull: false,
  };
}
