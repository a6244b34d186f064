import { hash } from 'node:crypto';
import type { CaChain } from '@keybound/pki';
import { describeFailure } from '@keybound/protocol/discovery';
import type { ResourceOf } from '@keybound/resources';
import { Bundle, parseBundleText, TrustDomain } from '@keybound/spiffe';
import { Backoff, SECOND, sleep, type Clock } from '@keybound/timing';
import type { BundleStore } from './bundle-store.js';
import { isNotHttp, isUnknownRoot } from './fetch-advice.js';
import { DEFAULT_REFRESH_MS, endOf, spoilsPool } from './foreign-bundle.js';

const CLOCK_CHECK_MS = 10 * SECOND;

/** The trust that one version of a FederatedTrustDomain places in another domain, and how its upkeep is going. */
export class Relationship {
  /** Names its stored bundle. A deleted resource or another bootstrap bundle starts over; a moved endpoint does not. */
  readonly id: string;
  readonly trustDomain: TrustDomain;
  /** What is trusted, as of the last {@link review}. */
  bundle: Bundle;
  /** Why the last fetch failed, if it did. */
  failure: string | undefined;
  /** When this process last fetched a good bundle. */
  fetchedAt: number | undefined;
  private readonly bootstrap: Bundle;
  private readonly ending = new AbortController();

  constructor(
    readonly spec: ResourceOf<'FederatedTrustDomain'>['spec'],
    lineage: string | undefined,
    private readonly store: BundleStore,
    private readonly clock: Clock,
  ) {
    this.id = hash('sha256', JSON.stringify([lineage, spec.trustDomain, spec.bootstrapBundle]));
    this.trustDomain = TrustDomain.parse(spec.trustDomain);
    const { bootstrapBundle } = spec;
    const given = bootstrapBundle === undefined ? undefined : parseBundleText(this.trustDomain, bootstrapBundle);
    this.bootstrap = new Bundle(this.trustDomain, given?.roots ?? [], 0, given?.jwtKeys);
    this.bundle = new Bundle(this.trustDomain, []);
  }

  /** How many of the trusted roots can vouch for a workload now. */
  get validRoots(): number {
    const now = this.clock.now();
    return this.bundle.roots.filter((root) => root.ca && Date.parse(root.validFrom) <= now && now < endOf(root)).length;
  }

  /** Why the domain's workloads are not trusted, or may soon not be. */
  get problem(): string | undefined {
    return this.fault ?? (this.store.get(this.id) ? undefined : 'the bundle has not been fetched yet');
  }

  /** A {@link problem} other than that the first fetch is still under way. */
  get fault(): string | undefined {
    if (this.failure !== undefined) return `cannot fetch the bundle: ${this.failure}${this.adviceOn(this.failure)}`;
    const fetched = this.store.get(this.id);
    if (!fetched) return undefined;
    if (fetched.bundle.roots.length === 0) {
      return 'the bundle has no X.509 roots, so no workload of the domain is trusted';
    }
    if (this.validRoots === 0) {
      return 'no root in the bundle is a CA that is valid now, so no workload of the domain is trusted; check the clocks';
    }
    const { excessKeys } = fetched;
    return excessKeys && this.clock.now() < excessKeys.until ? excessKeys.message : undefined;
  }

  /** Brings {@link bundle} up to date with the store, the time and the issuer's own CAs. */
  review(own: readonly CaChain[]): void {
    // Once a bundle has been fetched, the bootstrap bundle never counts again: it may hold a withdrawn root.
    const fetched = this.store.get(this.id);
    const { roots, sequence, jwtKeys } = fetched?.bundle ?? this.bootstrap;
    const harmless = roots.filter((root) => !spoilsPool(root, own));
    // A bundle that is over the limits loses its expired roots. If that is all of them, the clock may be wrong.
    const unexpired = fetched?.excessRoots ? harmless.filter((root) => this.clock.now() < endOf(root)) : [];
    this.bundle = new Bundle(this.trustDomain, unexpired.length > 0 ? unexpired : harmless, sequence, jwtKeys);
  }

  /** Calls `refresh` now and at each refresh hint until {@link end}, and `onFailure` after each that rejects. */
  async poll(refresh: (signal: AbortSignal) => Promise<void>, onFailure: () => void): Promise<void> {
    const { signal } = this.ending;
    const backoff = new Backoff({ firstMs: 2 * SECOND, maxMs: DEFAULT_REFRESH_MS });
    while (!signal.aborted) {
      const clockOffset = this.clockOffset();
      const failure = await refresh(signal).then(() => undefined, describeFailure);
      if (this.ending.signal.aborted) return;
      this.failure = failure;
      if (failure === undefined) {
        this.fetchedAt = this.clock.now();
        backoff.reset();
      } else onFailure();
      const refreshMs = this.store.get(this.id)?.refreshMs ?? DEFAULT_REFRESH_MS;
      await this.wait(failure === undefined ? refreshMs : Math.min(backoff.nextMs(), refreshMs), clockOffset);
    }
  }

  end(): void {
    this.ending.abort();
  }

  // The last refresh may have gone by a wrong date, so setting the clock ends the wait.
  private async wait(delayMs: number, clockOffset: number): Promise<void> {
    const { signal } = this.ending;
    for (let leftMs = delayMs; leftMs > 0 && !signal.aborted; leftMs -= CLOCK_CHECK_MS) {
      await sleep(this.clock, Math.min(leftMs, CLOCK_CHECK_MS), signal);
      if (Math.abs(this.clockOffset() - clockOffset) > CLOCK_CHECK_MS) return;
    }
  }

  private clockOffset(): number {
    return this.clock.now() - this.clock.monotonic();
  }

  private adviceOn(failure: string): string {
    if (isNotHttp(failure)) return "; if that is a gRPC port, give the issuer's --issuer-url with /spiffe/bundle";
    if (!isUnknownRoot(failure)) return '';
    return this.spec.bundleEndpointProfile === 'https_web'
      ? "; name the endpoint's CA in caCertificates, or use https_spiffe if it presents an SVID"
      : "; get the current roots of the endpoint's domain by a way that you trust, and apply them as bootstrapBundle";
  }
}
