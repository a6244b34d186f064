import { Health } from '@keybound/daemon';
import { CONFIG_MAPS, keyOfObject, KubernetesClient, nameOfKey, type ConfigMap } from '@keybound/kubernetes';
import { editionOf, FEED_FILE } from '@keybound/protocol';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { PodRefresher, urgentMark } from '../identities/pod-refresher.js';
import { MANAGED_BY } from '../identities/secret-view.js';
import { IssuerLink } from '../issuer/issuer-link.js';
import { Coverage } from '../namespaces/coverage.js';
import { apiResourceOf, ClusterResources, type Observed } from '../policy/cluster-resources.js';
import { findingOf } from '../policy/failure-finding.js';
import { Reporter } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import { Groups } from '../runtime/groups.js';
import type { Informer } from '../runtime/informer.js';
import { RepairBudget } from '../runtime/repair-budget.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { SETTINGS, type OperatorSettings } from '../settings.js';
import { PublishedFeed } from './published-feed.js';

const NAME = 'keybound-trust-bundle';

/** Publishes the roots, the issuer's address and the feed in each namespace that has an identity. Its keys are namespaces. */
@Injectable()
export class ConfigMapReconciler {
  private readonly informer: Informer<ConfigMap, ConfigMap>;
  private readonly queue: WorkQueue;
  private readonly feed: PublishedFeed;
  private readonly budget = new RepairBudget();
  private readonly identitiesIn = new Groups();
  /** The namespaces whose ConfigMap is kept current. */
  private readonly kept = new Set<string>();

  constructor(
    @Inject(SETTINGS) private readonly settings: OperatorSettings,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    private readonly issuer: IssuerLink,
    private readonly resources: ClusterResources,
    private readonly coverage: Coverage,
    private readonly reporter: Reporter,
    refresher: PodRefresher,
    controllers: Controllers,
    health: Health,
  ) {
    const identities = resources.informers.WorkloadIdentity;
    const selector = { fieldSelector: `metadata.name=${NAME}` };
    this.informer = controllers.informer({ resources: [CONFIG_MAPS], selector, keep: withEdition });
    this.queue = controllers.queue('configmaps', [this.informer, identities], (namespace) => this.reconcile(namespace));
    this.informer.onChange((key) => {
      const found = this.informer.get(key);
      if (found) refresher.notice(CONFIG_MAPS, found);
      this.queue.add(nameOfKey(key).namespace ?? '');
    });
    identities.onChange((key) => this.identityChanged(key));
    coverage.onNamespaceChange((namespace) => this.queue.add(namespace));
    const recheck = () => [...this.kept].forEach((namespace) => this.queue.add(namespace));
    for (const source of coverage.sources) source.onList(recheck);
    issuer.onBundleChange(recheck);
    this.feed = new PublishedFeed(issuer, clock, () => this.kept.size, recheck);
    health.add('bundles', () => this.feed.finding);
    controllers.onTermEnd(() => [this.identitiesIn, this.kept].forEach((keys) => keys.clear()));
  }

  private async reconcile(namespace: string): Promise<void> {
    const key = keyOfObject({ namespace, name: NAME });
    const found = this.informer.get(key);
    const isWanted = this.causeOf(namespace) !== undefined;
    // Pods may depend on one through a ClusterWorkloadIdentity that has not been seen.
    if (isWanted || (found && !this.coverage.isComplete)) this.kept.add(namespace);
    else this.kept.delete(namespace);
    if (found && found.metadata.labels?.[MANAGED_BY.label] !== MANAGED_BY.value) {
      const message =
        'This ConfigMap was not made by Keybound, which will not keep it current. Delete it to have it replaced';
      if (isWanted) await this.reporter.warn(CONFIG_MAPS, found, { reason: 'NotManaged', message });
      return;
    }
    if (this.kept.has(namespace))
      await this.publish(namespace, found).catch((error: unknown) => this.report(namespace, error));
    else if (found) {
      await this.informer.through(key, this.client.delete(CONFIG_MAPS, found));
      this.budget.forget(this.budgetKeyOf(namespace));
    }
  }

  private async publish(namespace: string, found: ConfigMap | undefined): Promise<void> {
    const key = keyOfObject({ namespace, name: NAME });
    const { text, edition } = this.feed;
    const data = { 'ca.crt': this.issuer.bundlePem, issuer: this.settings.issuer };
    const isUrgent = found?.data?.['ca.crt'] !== data['ca.crt'] || found.data.issuer !== data.issuer;
    if (!isUrgent && found.data?.[FEED_FILE] === edition) return;
    const budgetKey = this.budgetKeyOf(namespace);
    const retryAt = this.budget.heldUntil(budgetKey, this.clock.monotonic());
    if (retryAt !== undefined) {
      this.queue.addAfter(namespace, retryAt - this.clock.monotonic());
      return;
    }
    // Marking it immutable must not fix another's roots in place. Its deletion brings the next pass, which creates it.
    if (found?.immutable) return this.informer.through(key, this.client.delete(CONFIG_MAPS, found));
    const metadata = { name: NAME, labels: { [MANAGED_BY.label]: MANAGED_BY.value } };
    const changes = {
      metadata: isUrgent ? { annotations: urgentMark(this.clock.now()) } : {},
      data: { ...data, [FEED_FILE]: text ?? null },
    };
    const write = found
      ? this.client.patch(CONFIG_MAPS, found, changes)
      : this.client.create(CONFIG_MAPS, namespace, { metadata, data: { ...data, [FEED_FILE]: text } });
    await this.informer.through(key, write);
    this.budget.spend(budgetKey, this.clock.monotonic());
  }

  // A change of roots, or of the feed, has a budget of its own, so it is never held up.
  private budgetKeyOf(namespace: string): string {
    return `${namespace} ${this.issuer.bundle.sequence} ${this.feed.edition ?? ''}`;
  }

  // On an identity, since the ConfigMap may not exist, and pods that mount it do not say why.
  private async report(namespace: string, error: unknown): Promise<never> {
    const identity = this.causeOf(namespace);
    const finding = findingOf(error);
    if (identity && finding) {
      const message = `Cannot write the ConfigMap ${NAME} in ${namespace}: ${finding.message}`;
      await this.reporter.warn(apiResourceOf(identity.kind), identity, { reason: 'BundleNotPublished', message });
    }
    throw error;
  }

  /** One of the resources for whose sake the namespace has the ConfigMap. */
  private causeOf(namespace: string): Observed | undefined {
    const [key = ''] = this.identitiesIn.membersOf(namespace);
    return (
      this.resources.get('WorkloadIdentity', key) ??
      this.resources.get('ClusterWorkloadIdentity', this.coverage.sourceOf(namespace) ?? '')
    );
  }

  private identityChanged(key: string): void {
    const { namespace = '' } = nameOfKey(key);
    this.identitiesIn.set(key, this.resources.get('WorkloadIdentity', key) && namespace);
    this.queue.add(namespace);
  }
}

// The feed can be large, and its edition is enough to compare.
function withEdition(configMap: ConfigMap): ConfigMap {
  const text = configMap.data?.[FEED_FILE];
  return text === undefined
    ? configMap
    : { ...configMap, data: { ...configMap.data, [FEED_FILE]: editionOf(text) ?? 'damaged' } };
}
