import { TokenServiceService, type IssueTokenResponse, type PolicyList, type Trust } from '@keybound/protocol';
import type { Credential } from '@keybound/spiffe';
import { subjectTokenOf } from '@keybound/verify/internal';
import { noIssuer } from '../identity-error.js';
import type { IssuerClient } from '../issuer-client.js';
import type { Rotator, RotatorParts } from '../rotator.js';
import { PartnerIssuer } from './partner-issuer.js';
import type { TokenRequest } from './token-request.js';

interface OwnIssuer {
  readonly client: IssuerClient;
  readonly policy: PolicyList;
}

/** A service accepts only the tokens of its own domain's issuer, so the audience says whom to ask. */
export class TokenIssuers {
  private readonly partners = new Map<string, PartnerIssuer>();

  /** @param explain Says where a domain's roots should have come from. */
  constructor(
    private readonly own: OwnIssuer | undefined,
    addresses: ReadonlyMap<string, string>,
    feed: { readonly current: Pick<Trust, 'bundles'> | undefined },
    explain = unknownToIssuer,
  ) {
    const trust = { bundles: () => feed.current?.bundles, explain };
    for (const [name, address] of addresses) this.partners.set(name, new PartnerIssuer(name, address, trust));
  }

  /** What a rotator needs of them. */
  get parts(): Pick<RotatorParts, 'issueToken' | 'policyFor'> {
    return {
      issueToken: (credential, request) => this.issue(credential, request),
      policyFor: (request) => this.partnerFor(request)?.policy ?? this.own?.policy,
    };
  }

  /** Keeps the partners' connections on the rotator's certificate, and its tokens up with policy, until it closes. */
  serve(rotator: Rotator): void {
    const partners = [...this.partners.values()];
    for (const policy of [this.own?.policy, ...partners.map(({ feed }) => feed.policy)]) {
      policy?.onChange(() => rotator.current.tokens.replaceOutdated());
    }
    const follow = () => {
      for (const partner of partners) {
        if (rotator.closed) partner.close();
        else partner.connection.present(rotator.current.credential);
      }
    };
    rotator.onChange(follow);
    follow();
  }

  private async issue(credential: Credential, wanted: TokenRequest): Promise<IssueTokenResponse> {
    const { audience, scopes, dpop, onBehalfOf } = wanted;
    const partner = this.partnerFor(wanted);
    const client = (partner ?? this.own)?.client;
    if (!client) throw noIssuer(`a token for ${audience}`);
    const request = { audience: audience.toString(), scopes: [...scopes] };
    if (onBehalfOf) {
      const exchange = { ...request, subjectToken: subjectTokenOf(onBehalfOf) };
      return client.call(credential, TokenServiceService.exchangeToken, exchange, dpop);
    }
    const response = await client.call(credential, TokenServiceService.issueToken, request, dpop);
    partner?.follow();
    return response;
  }

  // A caller's token is never shown to another domain's issuer, which could not check it anyway.
  private partnerFor({ audience, onBehalfOf }: TokenRequest): PartnerIssuer | undefined {
    return onBehalfOf ? undefined : this.partners.get(audience.trustDomain.name);
  }
}

function unknownToIssuer(domain: string): string {
  return `this workload's issuer has no roots for ${domain}; it needs a FederatedTrustDomain, which "keybound status" shows`;
}
