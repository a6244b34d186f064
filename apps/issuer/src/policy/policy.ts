import { keyOf, type ResourceOf } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { Inject, Injectable } from '@nestjs/common';
import { Refusal } from '../refusal.js';
import { requireSvid, type Caller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import type { Rule } from './access-rules.js';
import { dnsRulesOf } from './admission.js';
import { type DnsRules } from './dns-grants.js';
import { oauthClientOf, type OAuthClient } from './oauth-clients.js';
import { ResourceIndex } from './resource-index.js';
import { RevocationIndex } from './revocation-index.js';

// A token has to fit in a request header, and common proxies stop at 8 KiB.
const MAX_SCOPE_LENGTH = 3072;

export interface TokenGrant {
  readonly ttlMs: number;
  readonly scopes: readonly string[];
}

interface TokenRequest {
  readonly caller: SpiffeId | string;
  readonly audience: SpiffeId;
  readonly requested: readonly string[];
  readonly subject: string | undefined;
}

/**
 * What decisions know of the settings, the resources and the revocations, and the questions that several of them ask.
 * It only reads memory, which cannot change within one synchronous decision, and so it serves as their snapshot.
 */
@Injectable()
export class Policy {
  readonly dnsRules: DnsRules;
  private readonly operatorId: SpiffeId | undefined;

  constructor(
    @Inject(SETTINGS) readonly settings: IssuerSettings,
    readonly index: ResourceIndex,
    readonly revocations: RevocationIndex,
  ) {
    this.dnsRules = dnsRulesOf(settings);
    this.operatorId = settings.operatorServiceAccount && SpiffeId.ofOperator(settings.trustDomain);
  }

  findOAuthClient(name: string): OAuthClient | undefined {
    const resource = this.index.clientNamed(name);
    return resource && oauthClientOf(resource);
  }

  /**
   * As {@link grantToken}, for an OAuthClient. With no scopes requested, the grant has all that are allowed.
   * @param user `undefined` only before the user has signed in: the grant is then the most that any user could get.
   */
  grantUserToken(
    client: string,
    audience: SpiffeId,
    requested: readonly string[],
    user: string | undefined,
  ): TokenGrant {
    if (!this.index.clientNamed(client)) {
      throw new Refusal('unknown_identity', 'there is no OAuthClient of that name; check the name, or apply one');
    }
    if (user !== undefined) this.requireUser(user);
    const rules = this.index.rulesFor(audience)?.matchingClient(client, user) ?? [];
    return this.grantBy(rules, { caller: `the client ${client}`, audience, requested, subject: user });
  }

  /** Refuses a user who is banned, and a name that could pass for a workload's. */
  requireUser(user: string): void {
    if (!user.startsWith('https://')) throw new Refusal('not_permitted', 'a user is named <issuer URL>#<subject>');
    this.revocations.refuseBanned(user);
  }

  /**
   * The subject of a delegation, and each actor, must still exist and not be banned. Whether a user exists is its
   * issuer's affair. Returns what is wrong with the first that fails.
   */
  brokenLinkAmong(parties: readonly string[]): string | undefined {
    try {
      for (const party of parties) {
        this.revocations.refuseBanned(party);
        if (party.startsWith('spiffe:')) this.requireClient(SpiffeId.parse(party));
      }
      return undefined;
    } catch (error) {
      if (error instanceof Refusal) return error.message;
      throw error;
    }
  }

  /** A federated domain's workload may ask for tokens. Everything else takes a WorkloadIdentity, which it cannot have. */
  requireClient(id: SpiffeId): void {
    if (id.trustDomain.equals(this.settings.trustDomain)) this.requireIdentity(id);
    else if (!this.index.isFederated(id.trustDomain)) {
      throw new Refusal(
        'unknown_identity',
        `there is no FederatedTrustDomain for ${id.trustDomain}; check the name, or apply one`,
      );
    }
  }

  requireIdentity(id: SpiffeId): ResourceOf<'WorkloadIdentity'> {
    const identity = this.index.identityOf(id);
    if (identity) return identity;
    const { trustDomain } = this.settings;
    const workload = id.trustDomain.equals(trustDomain) ? id.workload : undefined;
    const advice = workload
      ? `apply one in namespace ${workload.namespace} with serviceAccountName ${workload.serviceAccount}`
      : `IDs here are spiffe://${trustDomain}/ns/<namespace>/sa/<service account>`;
    throw new Refusal('unknown_identity', `there is no WorkloadIdentity for ${id}; ${advice}`);
  }

  lineageOf(id: SpiffeId): string {
    return this.index.lineageOf(keyOf(this.requireIdentity(id))) ?? '';
  }

  requireAdmin(caller: Caller): void {
    if (caller.kind === 'local') return;
    const { id } = requireSvid(caller).svid;
    this.requireIdentity(id);
    if (!this.isAdmin(caller)) throw new Refusal('not_permitted', `${id} is not among the issuer's --admin-id`);
  }

  /** An admin ID needs a WorkloadIdentity like any other, so deleting that ends its powers at once. */
  isAdmin(caller: Caller): boolean {
    if (caller.kind !== 'svid') return caller.kind === 'local';
    const { id } = caller.svid;
    return this.settings.adminId.some((admin) => admin.equals(id)) && this.index.identityOf(id) !== undefined;
  }

  requireOperator(caller: Caller): void {
    const { id } = requireSvid(caller).svid;
    if (!this.isOperator(id))
      throw new Refusal('not_permitted', `${id} is not the issuer's --operator-service-account`);
  }

  isOperator(id: SpiffeId): boolean {
    return this.operatorId?.equals(id) ?? false;
  }

  private grantBy(
    rules: readonly Rule[],
    { caller, audience, requested, subject }: TokenRequest,
    advice = 'try "keybound explain"',
  ): TokenGrant {
    const capacity = subject === undefined ? '' : ` on behalf of ${subject}`;
    // Unless a rule names the caller, the answer is the same whether or not the audience exists, so that asking reveals
    // nothing about other namespaces.
    if (rules.length === 0) {
      throw new Refusal('invalid_target', `no AccessPolicy lets ${caller} call ${audience}${capacity}; ${advice}`);
    }
    const ban = this.revocations.banOf(audience);
    if (ban) throw new Refusal('invalid_target', ban);
    const allowed = new Set(rules.flatMap(({ scopes }) => scopes));
    // It names what is allowed and not what was asked for: a caller's text could be a secret in the wrong field.
    if (!requested.every((scope) => allowed.has(scope))) {
      const only = allowed.size > 0 ? `only these scopes: ${[...allowed].join(' ').slice(0, 500)}` : 'no scopes';
      throw new Refusal('invalid_scope', `at ${audience}, policy gives ${caller}${capacity} ${only}`);
    }
    const scopes = [...(requested.length > 0 ? new Set(requested) : allowed)];
    if (scopes.join(' ').length > MAX_SCOPE_LENGTH) {
      throw new Refusal('invalid_scope', `the scopes add up to over ${MAX_SCOPE_LENGTH} characters; ask for fewer`);
    }
    const { tokenTtl, maxTokenTtl } = this.settings;
    return { scopes, ttlMs: rules.reduce((least, rule) => Math.min(least, rule.tokenTtlMs ?? tokenTtl), maxTokenTtl) };
  }
}
