import { MAX_ACTORS } from '@keybound/protocol';
import type { Bundle, SpiffeId, TrustDomain } from '@keybound/spiffe';
import { SECOND } from '@keybound/timing';
import { requireCallerUnder } from '../authority/stale-caller.js';
import type { Rule } from '../policy/access-rules.js';
import type { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import { rejectedSubjectToken, type Delegation } from './delegation.js';

// A token has to fit in a request header, and common proxies stop at 8 KiB.
const MAX_SCOPE_LENGTH = 3072;

export interface TokenSnapshot {
  readonly policy: Policy;
  readonly bundle: Bundle;
  /** Nothing that the token key signs may last longer. */
  readonly keyExpiresAt: number;
}

/** A question about policy alone, as from `keybound explain`, leaves out the last three. */
export interface TokenRequest {
  /** A workload, or the name of an OAuthClient. */
  readonly client: SpiffeId | string;
  readonly audience: SpiffeId;
  /** `all` asks for every scope that policy allows, and an empty list for none. */
  readonly scopes: readonly string[] | 'all';
  /**
   * For whom the client acts: in a token exchange, or as an OAuthClient's user. Before the user has signed in there is
   * none, and the terms are the most that any user could get.
   */
  readonly subject?: string | undefined;
  readonly subjectToken?: Pick<Delegation, 'actors' | 'expiresAt'> | undefined;
  readonly caller?: Caller;
  /** When the client's credential ends, or the user's grant. */
  readonly validUntil?: number;
}

export interface TokenTerms {
  readonly scopes: readonly string[];
  /** The lifetime that policy gives, which a credential or a key may cut short. */
  readonly ttlMs: number;
  /** In seconds since the epoch, as in the token. */
  readonly iat: number;
  readonly exp: number;
}

/** Decides every access token: a workload's, an exchanged one and a user's. Returns its terms, or throws a {@link Refusal}. */
export function decideToken(snapshot: TokenSnapshot, request: TokenRequest, now: number): TokenTerms {
  const { policy, bundle, keyExpiresAt } = snapshot;
  const { client } = request;
  const rules = typeof client === 'string' ? rulesForUser(policy, client, request) : rulesFor(policy, client, request);
  requireAudience(policy, request, rules);
  const scopes = scopesOf(request, rules);
  const ttlMs = lifetimeOf(policy, rules);
  requireCallerUnder(bundle, request.caller);
  return { scopes, ttlMs, ...validityOf(request, Math.min(now + ttlMs, keyExpiresAt), now) };
}

/** On the wire, naming no scope asks for all that policy allows (RFC 6749 section 3.3). */
export function orAllScopes(named: readonly string[]): TokenRequest['scopes'] {
  return named.length > 0 ? named : 'all';
}

function rulesForUser(policy: Policy, client: string, { audience, subject: user }: TokenRequest): Rule[] {
  if (!policy.index.clientNamed(client)) {
    throw new Refusal('unknown_identity', 'there is no OAuthClient of that name; check the name, or apply one');
  }
  if (user !== undefined) {
    // Any other name could pass for a workload's.
    if (!user.startsWith('https://')) throw new Refusal('not_permitted', 'a user is named <issuer URL>#<subject>');
    policy.revocations.refuseBanned(user);
  }
  return policy.index.rulesFor(audience)?.matchingClient(client, user) ?? [];
}

function rulesFor(policy: Policy, workload: SpiffeId, { audience, subject, subjectToken }: TokenRequest): Rule[] {
  if (subject !== undefined) requireChain(policy, subject, subjectToken?.actors ?? []);
  policy.revocations.refuseBanned(workload);
  policy.requireClient(workload);
  if (!audience.trustDomain.equals(policy.settings.trustDomain)) throw notOurs(policy, audience.trustDomain);
  return policy.index.rulesFor(audience)?.matching(workload, subject) ?? [];
}

function requireChain(policy: Policy, subject: string, actors: readonly string[]): void {
  if (actors.length >= MAX_ACTORS) throw rejectedSubjectToken(`a chain can have at most ${MAX_ACTORS} actors`);
  const problem = policy.brokenLinkAmong([subject, ...actors]);
  if (problem) throw rejectedSubjectToken(problem);
}

function notOurs({ index, settings }: Policy, domain: TrustDomain): Refusal {
  const ask = "ask that domain's issuer, which federatedIssuers or --federated-issuers names";
  const advice = index.isFederated(domain)
    ? ask
    : `if you did not mean ${settings.trustDomain}, apply a FederatedTrustDomain and ${ask}`;
  return new Refusal('invalid_target', `this issuer has no tokens for services of ${domain}; ${advice}`);
}

// Unless a rule names the client, the answer is the same whether or not the audience exists, so that asking reveals
// nothing about other namespaces.
function requireAudience({ index, revocations }: Policy, request: TokenRequest, rules: readonly Rule[]): void {
  const { client, audience, subject } = request;
  if (rules.length === 0) {
    const mismatch =
      typeof client === 'string' ? undefined : index.rulesFor(audience)?.capacityMismatch(client, subject);
    const call = `${nameOf(request)} call ${audience}${capacityOf(request)}`;
    throw new Refusal('invalid_target', `no AccessPolicy lets ${call}; ${mismatch ?? 'try "keybound explain"'}`);
  }
  const ban = revocations.banOf(audience);
  if (ban) throw new Refusal('invalid_target', ban);
}

// Rules add up: the client may have the scopes of all that name it.
function scopesOf(request: TokenRequest, rules: readonly Rule[]): string[] {
  const allowed = new Set(rules.flatMap(({ scopes }) => scopes));
  const scopes = [...(request.scopes === 'all' ? allowed : new Set(request.scopes))];
  // It names what is allowed and not what was asked for: a caller's text could be a secret in the wrong field.
  if (!scopes.every((scope) => allowed.has(scope))) {
    const only = allowed.size > 0 ? `only these scopes: ${[...allowed].join(' ').slice(0, 500)}` : 'no scopes';
    const party = `${nameOf(request)}${capacityOf(request)}`;
    throw new Refusal('invalid_scope', `at ${request.audience}, policy gives ${party} ${only}`);
  }
  if (scopes.join(' ').length > MAX_SCOPE_LENGTH) {
    throw new Refusal('invalid_scope', `the scopes add up to over ${MAX_SCOPE_LENGTH} characters; ask for fewer`);
  }
  return scopes;
}

function lifetimeOf({ settings: { tokenTtl, maxTokenTtl } }: Policy, rules: readonly Rule[]): number {
  return rules.reduce((least, rule) => Math.min(least, rule.tokenTtlMs ?? tokenTtl), maxTokenTtl);
}

function validityOf({ subjectToken, validUntil = Infinity }: TokenRequest, latest: number, now: number) {
  const iat = Math.floor(now / SECOND);
  const subjectExp = Math.floor((subjectToken?.expiresAt ?? Infinity) / SECOND);
  if (subjectExp <= iat) throw new Refusal('invalid_subject_token', 'the subject token has expired');
  const exp = Math.min(Math.floor(Math.min(latest, validUntil) / SECOND), subjectExp);
  if (exp <= iat) throw new Refusal('unavailable', "the client's credential or the token key is about to expire");
  return { iat, exp };
}

function nameOf({ client }: TokenRequest): string {
  return typeof client === 'string' ? `the client ${client}` : client.toString();
}

function capacityOf({ subject }: TokenRequest): string {
  return subject === undefined ? '' : ` on behalf of ${subject}`;
}
