import type { Proof } from '@keybound/protocol';
import { Injectable } from '@nestjs/common';
import { Policy } from '../policy/policy.js';
import { Refusal } from '../refusal.js';
import type { Caller } from '../request/caller.js';
import type { Attestation, Entitlement } from './attestation.js';
import { JoinTokens } from './join-tokens.js';
import { OidcTokens } from './oidc-tokens.js';
import { Renewals } from './renewals.js';
import { ServiceAccounts } from './service-accounts.js';

/** Turns a proof, or failing that the caller's connection, into the right to have certificates minted. */
@Injectable()
export class Attestor {
  constructor(
    private readonly joinTokens: JoinTokens,
    private readonly serviceAccounts: ServiceAccounts,
    private readonly oidcTokens: OidcTokens,
    private readonly renewals: Renewals,
    private readonly policy: Policy,
  ) {}

  async attest(proof: Proof | undefined, caller: Caller): Promise<Entitlement> {
    if (proof?.kind?.$case === 'jwt') return only(await this.attestJwt(proof.kind.value));
    if (proof?.kind) return only(await this.joinTokens.attest(proof.kind.value));
    if (!this.policy.isAdmin(caller)) return only(await this.renewals.attest(caller));
    return (requested) => {
      if (requested) return { id: requested, by: 'admin' };
      if (caller.kind === 'svid') return this.renewals.attest(caller);
      throw new Refusal('invalid_request', 'spiffe_id: say whom the SVID is for');
    };
  }

  private async attestJwt(token: string): Promise<Attestation> {
    if (!this.oidcTokens.recognises(token)) return this.serviceAccounts.attest(token);
    try {
      return await this.oidcTokens.attest(token);
    } catch (refusal) {
      // Many clusters have the same "iss". An OidcIssuer for another must not shut out our own pods and the operator.
      return this.serviceAccounts.attest(token).catch((second: unknown) => {
        throw second instanceof Refusal && second.reason === 'invalid_proof' ? refusal : second;
      });
    }
  }
}

/** Every order is for the one workload that the evidence names. */
function only(attestation: Attestation): Entitlement {
  return () => attestation;
}
