import { IssuerConnection, RevocationList, type PolicyList } from '@keybound/protocol';
import { TrustDomain, type BundleSet } from '@keybound/spiffe';
import { keepRunning, SECOND, systemClock } from '@keybound/timing';
import { IdentityError } from '../identity-error.js';
import { IssuerClient } from '../issuer-client.js';

export interface PartnerTrust {
  readonly bundles: () => BundleSet | undefined;
  /** Says where a domain's roots should have come from. */
  readonly explain: (domain: string) => string;
}

/** A federated domain's issuer. Of its feed only the changes of policy count, and only for the tokens that it gave. */
export class PartnerIssuer {
  readonly connection: IssuerConnection;
  readonly client: IssuerClient;
  readonly feed = new RevocationList();
  private isFollowed = false;
  private readonly closing = new AbortController();

  constructor(name: string, address: string, { bundles, explain }: PartnerTrust) {
    const issuerDomain = TrustDomain.parse(name);
    this.connection = new IssuerConnection(address, {
      issuerDomain,
      // That domain's roots and no others, as our own issuer has them now.
      get issuerRoots() {
        const roots = bundles()?.bundleFor(issuerDomain)?.roots;
        if (roots?.length) return roots;
        throw new IdentityError('not_federated', explain(name));
      },
    });
    this.client = new IssuerClient(this.connection);
  }

  /** For judging one of its tokens, which may be from an earlier run. */
  get policy(): PolicyList {
    this.follow();
    return this.feed.policy;
  }

  /** Call it once there is a token: a workload that calls nobody there keeps no connection. */
  follow(): void {
    if (this.isFollowed) return;
    this.isFollowed = true;
    const { signal } = this.closing;
    const watch = async (progressed: () => void) => {
      for await (const message of this.connection.watch({}, signal)) {
        this.feed.accept(message);
        progressed();
      }
    };
    // The next request for a token reports an outage.
    void keepRunning(watch, { clock: systemClock, signal, onError: () => undefined, firstMs: 100, maxMs: 10 * SECOND });
  }

  close(): void {
    this.closing.abort();
    this.connection.close();
  }
}
