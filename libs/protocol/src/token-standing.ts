import { earlierTokensOf } from './delegation.js';
import { EVERY_CALLER, patternsOf, policyDigestOf, type PolicyEntries } from './policy-entries.js';
import { DIGEST_BYTES, type Digest } from './revocation-digests.js';

type Claims = Readonly<Record<string, unknown>>;

/** What the changes of policy since a token was issued make of it. */
export interface Standing {
  /** Policy no longer allows the call, or one of the calls that led to it. */
  readonly isWithdrawn: boolean;
  /** Scopes of the token that policy no longer gives. */
  readonly lostScopes: readonly string[];
  /** Whether policy gives a scope that the token lacks. */
  readonly lacksScopes: boolean;
}

/** One call in a chain. `subject` is absent if the client acts for itself. */
interface Hop {
  readonly service: string;
  readonly client: string;
  readonly subject: string | undefined;
  /** By which the token for this call was asked for, if not by the service's ID. */
  readonly alias: string | undefined;
}

export const UNCHANGED: Standing = { isWithdrawn: false, lostScopes: [], lacksScopes: false };
const WITHDRAWN: Standing = { ...UNCHANGED, isWithdrawn: true };

/** Judges one of the issuer's own tokens. The issuer, the verifier and the SDK all go by this one function. */
export function standingOf(claims: Claims, entries: PolicyEntries): Standing {
  if (entries.size === 0) return UNCHANGED;
  const { service, alias } = audienceOfToken(claims);
  const hops = hopsOf({ ...claims, alias }, service);
  const needed = hops.flatMap((hop) => [
    ...namesBehind(hop.client).map(policyDigestOf.party),
    ...(hop.alias === undefined ? [] : [policyDigestOf.alias(hop.service, hop.alias)]),
  ]);
  if (needed.some((key) => entries.has(key))) return WITHDRAWN;

  const verdicts = hops.map((hop) => rulesFor(hop, entries));
  if (verdicts.some(({ isNarrowed, rules }) => isNarrowed && rules.length === 0)) return WITHDRAWN;
  const { isNarrowed = false, rules = [] } = verdicts[0] ?? {};
  const held = scopesIn(claims);
  const given = rules.map(({ from, scopes }) => ({
    count: scopes.length / DIGEST_BYTES,
    held: held.filter((scope) => holds(scopes, policyDigestOf.scope(service, from, scope))),
  }));
  return {
    isWithdrawn: false,
    lostScopes: isNarrowed ? held.filter((scope) => !given.some((rule) => rule.held.includes(scope))) : [],
    lacksScopes: given.some((rule) => rule.held.length < rule.count),
  };
}

/** The `aud` of one of the issuer's own tokens is the service's ID, with any alias before it. */
export function audienceOfToken({ aud }: Claims): { service: string; alias: string | undefined } {
  const [service = '', alias] = [aud].flat().map(String).reverse();
  return { service, alias };
}

/** The claims without the scopes that the token has lost. */
export function narrowClaims<T extends Claims>(claims: T, { lostScopes }: Standing): T {
  if (lostScopes.length === 0) return claims;
  const kept = scopesIn(claims).filter((scope) => !lostScopes.includes(scope));
  return { ...claims, scope: kept.join(' ') || undefined };
}

// The latest first. Each token of a chain was for the service that then exchanged it.
function hopsOf(claims: Claims, service: string): Hop[] {
  const tokens = [claims, ...earlierTokensOf(claims)];
  const hops: Hop[] = [];
  for (const [position, { client_id: client, grant_id: grant, alias }] of tokens.entries()) {
    // An outside issuer's token, which no policy of ours gave.
    if (typeof client !== 'string') break;
    const isForAnother = grant !== undefined || position < tokens.length - 1;
    hops.push({
      service: hops.at(-1)?.client ?? service,
      client,
      subject: isForAnother ? String(claims.sub) : undefined,
      alias: typeof alias === 'string' ? alias : undefined,
    });
  }
  return hops;
}

// A federated workload is known only through its trust domain.
function namesBehind(client: string): string[] {
  return [client, ...(/^spiffe:\/\/[^/]+/.exec(client) ?? [])];
}

function rulesFor(hop: Hop, entries: PolicyEntries) {
  const found = [...patternsOf(hop.client), EVERY_CALLER].flatMap((from) => {
    const entry = entries.get(policyDigestOf.rules(hop.service, from));
    return entry ? { from, ...entry } : [];
  });
  return {
    isNarrowed: found.some(({ narrowed }) => narrowed),
    rules: found.flatMap(({ from, rules }) =>
      rules.filter(({ subjects }) => servesFor(hop, from, subjects)).map(({ scopes }) => ({ from, scopes })),
    ),
  };
}

// Without onBehalfOf, a workload's rule is for its own calls, and an OAuthClient's rule is for any user.
function servesFor({ service, client, subject }: Hop, from: string, subjects: Buffer): boolean {
  if (subjects.length === 0) return subject === undefined || !client.startsWith('spiffe://');
  const patterns = subject === undefined ? [] : patternsOf(subject);
  return patterns.some((pattern) => holds(subjects, policyDigestOf.subject(service, from, pattern)));
}

function holds(packed: Buffer, digest: Digest): boolean {
  return packed.includes(digest, 0, 'hex');
}

function scopesIn({ scope }: Claims): string[] {
  return typeof scope === 'string' ? scope.split(' ').filter((name) => name !== '') : [];
}
