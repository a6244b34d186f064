import { TokenServiceService, type IssueTokenResponse, type Trust } from '@keybound/protocol';
import { TrustDomain, type Credential } from '@keybound/spiffe';
import { subjectTokenOf } from '@keybound/verify/internal';
import { IdentityError, noIssuer } from '../identity-error.js';
import { IssuerClient } from '../issuer-client.js';
import type { TokenRequest } from './token-request.js';

/** A service accepts only the tokens of its own domain's issuer, so the audience says whom to ask. */
export class TokenIssuers {
  private readonly federated = new Map<string, IssuerClient>();

  /** @param explain Says where a domain's roots should have come from. */
  constructor(
    private readonly own: IssuerClient | undefined,
    addresses: ReadonlyMap<string, string>,
    feed: { readonly current: Pick<Trust, 'bundles'> | undefined },
    explain = unknownToIssuer,
  ) {
    for (const [name, address] of addresses) {
      const trust = {
        issuerDomain: TrustDomain.parse(name),
        // That domain's roots and no others, as our own issuer has them now.
        get issuerRoots() {
          const roots = feed.current?.bundles.bundleFor(TrustDomain.parse(name))?.roots;
          if (roots?.length) return roots;
          throw new IdentityError('not_federated', explain(name));
        },
      };
      this.federated.set(name, new IssuerClient(address, trust));
    }
  }

  async issue(
    credential: Credential,
    { audience, scopes, dpop, onBehalfOf }: TokenRequest,
  ): Promise<IssueTokenResponse> {
    // A caller's token is never shown to another domain's issuer, which could not check it anyway.
    const issuer = onBehalfOf ? this.own : (this.federated.get(audience.trustDomain.name) ?? this.own);
    if (!issuer) throw noIssuer(`a token for ${audience}`);
    const request = { audience: audience.toString(), scopes: [...scopes] };
    if (!onBehalfOf) return issuer.call(credential, TokenServiceService.issueToken, request, dpop);
    const exchange = { ...request, subjectToken: subjectTokenOf(onBehalfOf) };
    return issuer.call(credential, TokenServiceService.exchangeToken, exchange, dpop);
  }

  close(): void {
    for (const client of this.federated.values()) client.close();
  }
}

function unknownToIssuer(domain: string): string {
  return `this workload's issuer has no roots for ${domain}; it needs a FederatedTrustDomain, which "keybound status" shows`;
}
