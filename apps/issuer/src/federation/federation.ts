import { degraded, Health, type Finding, type Logger } from '@keybound/daemon';
import { nameOf, unreadableInGo, type CaChain } from '@keybound/pki';
import { keyOf, type ResourceOf } from '@keybound/resources';
import { BundleSet, type Bundle } from '@keybound/spiffe';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnApplicationBootstrap, type OnModuleDestroy } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Authority } from '../authority/authority.js';
import { signsJwts } from '../authority/key-lifecycle.js';
import { PeerBundles } from '../authority/peer-bundles.js';
import { storedChainOf } from '../authority/supplied/stored-chain.js';
import { SuppliedCa } from '../authority/supplied/supplied-ca.js';
import { Audit, LOG } from '../observability/audit.js';
import { ResourceIndex } from '../policy/resource-index.js';
import { Database } from '../storage/database.js';
import { BundleStore } from './bundle-store.js';
import { endpointCheck } from './endpoint-check.js';
import { registerFederationMetrics } from './federation-metrics.js';
import { fetchDocument } from '@keybound/protocol/discovery';
import { checkFitsPool, readForeignBundle } from './foreign-bundle.js';
import { Relationship } from './relationship.js';

type FederatedTrustDomain = ResourceOf<'FederatedTrustDomain'>;

/** Keeps the bundle of each FederatedTrustDomain fresh. While an endpoint fails, its last good bundle stays in force. */
@Injectable()
export class Federation implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly byName = new Map<string, Relationship>();
  private published = new BundleSet([]);

  constructor(
    @Inject(LOG) private readonly log: Logger,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly index: ResourceIndex,
    private readonly database: Database,
    private readonly store: BundleStore,
    private readonly authority: Authority,
    private readonly peerBundles: PeerBundles,
    private readonly suppliedCa: SuppliedCa,
    private readonly audit: Audit,
    registry: Registry,
    health: Health,
  ) {
    // A partner's outage harms nobody while its last roots hold, so it is a part of its own.
    health.add('federation', () => this.findings(({ validRoots }) => validRoots === 0));
    health.add('federation-refresh', () => this.findings(({ validRoots }) => validRoots > 0));
    registerFederationMetrics(registry, () => this.relationships);
  }

  get relationships(): Relationship[] {
    return [...this.byName.values()];
  }

  problemOf({ metadata }: FederatedTrustDomain): string | undefined {
    return this.byName.get(metadata.name)?.problem;
  }

  /** It waits for no endpoint, so a partner's outage cannot hold up a start. */
  async onApplicationBootstrap(): Promise<void> {
    this.database.follow('federation', () => this.store.reload().then(() => this.publish()));
    await this.store.reload();
    this.authority.onChange(() => this.publish());
    this.index.follow('FederatedTrustDomain', (before, after) => this.replace(before, after));
  }

  onModuleDestroy(): void {
    for (const relationship of this.relationships) relationship.end();
  }

  private findings(isWanted: (relationship: Relationship) => boolean): Finding[] {
    return this.relationships
      .filter(isWanted)
      .flatMap(({ trustDomain, fault }) => degraded(fault && `${trustDomain}: ${fault}`) ?? []);
  }

  private replace(before: FederatedTrustDomain | undefined, after: FederatedTrustDomain | undefined): void {
    const name = (after ?? before)?.metadata.name ?? '';
    const previous = this.byName.get(name);
    const next = after && new Relationship(after.spec, this.index.lineageOf(keyOf(after)), this.store, this.clock);
    previous?.end();
    if (next) this.byName.set(name, next);
    else this.byName.delete(name);
    this.publish();
    if (previous && previous.id !== next?.id) {
      this.store.forget(previous.id).catch((err: unknown) => this.log.warn({ err }, 'cannot erase an unused bundle'));
    }
    void next?.poll(
      (signal) => this.refresh(next, signal),
      () =>
        this.log.warn({ trustDomain: next.trustDomain.name, detail: next.failure }, 'cannot fetch a federated bundle'),
    );
  }

  private async refresh(relationship: Relationship, signal: AbortSignal): Promise<void> {
    const { id, spec, trustDomain } = relationship;
    // The time may have changed which roots count, and the endpoint is checked against them.
    if (this.store.get(id)?.excessRoots) this.publish();
    const check = endpointCheck(spec, this.peerBundles.current, this.clock);
    const document = await fetchDocument(spec.bundleEndpointUrl, check, signal);
    if (signal.aborted) return;
    const stored = this.store.get(id);
    const fetched = document === stored?.document ? stored : readForeignBundle(trustDomain, document);
    // Even if it has not changed: a clock that was ahead may have let it in.
    checkFitsPool(fetched, this.ownChains(), this.clock.now());
    if (fetched === stored) return;
    this.warnOfUnreadableRoots(fetched.bundle);
    await this.store.save(id, fetched);
    this.publish();
    const { roots, sequence } = fetched.bundle;
    const fingerprints = roots.map(({ fingerprint256 }) => fingerprint256);
    this.audit.record('federated bundle changed', undefined, { trustDomain: trustDomain.name, sequence, fingerprints });
  }

  private warnOfUnreadableRoots({ trustDomain, roots }: Bundle): void {
    for (const root of roots) {
      for (const cause of unreadableInGo(root)) {
        const fields = { trustDomain: trustDomain.name, detail: `${nameOf(root)} ${cause}` };
        this.log.warn(fields, 'Go workloads cannot parse a federated root');
      }
    }
  }

  private ownChains(): CaChain[] {
    return this.authority.ring.keys.filter(({ purpose }) => !signsJwts(purpose)).map(storedChainOf);
  }

  // Each change renews the TLS contexts of every workload, so a bundle whose keys are the same is not passed on.
  private publish(): void {
    const own = this.byName.size > 0 ? this.ownChains() : [];
    for (const relationship of this.relationships) relationship.review(own);
    const bundles = new BundleSet(this.relationships.map(({ bundle }) => bundle));
    if (bundles.hasSameRootsAs(this.published) && bundles.hasSameJwtKeysAs(this.published)) return;
    this.published = bundles;
    this.suppliedCa.federated = bundles.bundles;
    this.peerBundles.setFederated(bundles.bundles);
  }
}
