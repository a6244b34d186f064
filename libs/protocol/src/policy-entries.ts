import type { PolicyEntry, PolicyRule } from './generated/keybound/v1/trust.js';
import { digest, packDigests, type Digest } from './revocation-digests.js';

/** What an entry says, without its key. */
export type EntryBody = Readonly<Omit<PolicyEntry, 'key'>>;
export type PolicyEntries = ReadonlyMap<Digest, EntryBody>;

/** In place of a rule's `from`, it matches every caller of a service. */
export const EVERY_CALLER = '*';

/** The texts are those of trust.proto. */
export const policyDigestOf = {
  rules: (service: string, from: string) => digest(`rules:${service} ${from}`),
  party: (name: string) => digest(`party:${name}`),
  alias: (service: string, url: string) => digest(`alias:${service} ${url}`),
  subject: (service: string, from: string, pattern: string) => digest(`subject:${service} ${from} ${pattern}`),
  scope: (service: string, from: string, scope: string) => digest(`scope:${service} ${from} ${scope}`),
};

export function encodeRule(
  service: string,
  from: string,
  rule: { readonly scopes: readonly string[]; readonly onBehalfOf: readonly string[] | undefined },
): PolicyRule {
  return {
    subjects: packDigests(rule.onBehalfOf?.map((pattern) => policyDigestOf.subject(service, from, pattern)) ?? []),
    scopes: packDigests(new Set(rule.scopes.map((scope) => policyDigestOf.scope(service, from, scope)))),
  };
}

export function encodeEntries(entries: Iterable<readonly [Digest, EntryBody]>): PolicyEntry[] {
  return Array.from(entries, ([key, body]) => ({ key: packDigests([key]), ...body }));
}

/** Every way in which a rule can name a workload, an outside subject or an OAuthClient: itself, and each wildcard. */
export function patternsOf(name: string): string[] {
  const patterns = [name];
  if (name.startsWith('spiffe://')) {
    for (let slash = name.indexOf('/', 'spiffe://'.length); slash > 0; slash = name.indexOf('/', slash + 1)) {
      patterns.push(`${name.slice(0, slash)}/*`);
    }
  } else if (name.includes('#')) {
    // An outside subject's own name may hold that mark too, so only the first can start a wildcard.
    patterns.push(`${name.slice(0, name.indexOf('#'))}#*`);
  }
  return patterns;
}
