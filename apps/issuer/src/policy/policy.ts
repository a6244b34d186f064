import { keyOf, type ResourceOf } from '@keybound/resources';
import { SpiffeId } from '@keybound/spiffe';
import { Inject, Injectable } from '@nestjs/common';
import { Refusal } from '../refusal.js';
import { requireSvid, type Caller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { dnsRulesOf } from './admission.js';
import { type DnsRules } from './dns-grants.js';
import { oauthClientOf, type OAuthClient } from './oauth-clients.js';
import { ResourceIndex } from './resource-index.js';
import { RevocationIndex } from './revocation-index.js';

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
    const { trustDomain, operatorServiceAccount } = this.settings;
    const workload = id.trustDomain.equals(trustDomain) ? id.workload : undefined;
    const orSelect =
      operatorServiceAccount && !this.index.isReserved(id)
        ? ', or have a ClusterWorkloadIdentity select that namespace'
        : '';
    const advice = workload
      ? `apply one in namespace ${workload.namespace} with serviceAccountName ${workload.serviceAccount}${orSelect}`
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
}
