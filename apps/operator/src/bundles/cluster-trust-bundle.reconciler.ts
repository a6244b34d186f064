import { KubernetesClient, type KubernetesObject } from '@keybound/kubernetes';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { MANAGED_BY } from '../identities/secret-view.js';
import { IssuerLink } from '../issuer/issuer-link.js';
import { BY_SIGNER, certificatesApi, SIGNER_NAME } from '../pod-certificates/signer.js';
import { Controllers } from '../runtime/controllers.js';
import type { Informer } from '../runtime/informer.js';
import { RepairBudget } from '../runtime/repair-budget.js';
import type { WorkQueue } from '../runtime/work-queue.js';

interface ClusterTrustBundle extends KubernetesObject {
  readonly spec: { readonly signerName: string; readonly trustBundle: string };
}

// The API server requires the name to begin with the signer's.
const NAME = `${SIGNER_NAME.replace('/', ':')}:roots`;

/** Publishes the roots for the whole cluster, where it has the API. Only whoever may attest for the signer can write it. */
@Injectable()
export class ClusterTrustBundleReconciler {
  private readonly informer: Informer<ClusterTrustBundle, ClusterTrustBundle>;
  private readonly queue: WorkQueue;
  private readonly budget = new RepairBudget();

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    private readonly issuer: IssuerLink,
    controllers: Controllers,
  ) {
    const resources = certificatesApi<ClusterTrustBundle>('ClusterTrustBundle', 'clustertrustbundles');
    this.informer = controllers.informer({ resources, selector: BY_SIGNER, keep: (bundle) => bundle });
    this.queue = controllers.queue('clustertrustbundles', [this.informer], () => this.reconcile());
    const enqueue = () => this.queue.add(NAME);
    this.informer.onChange(enqueue);
    this.informer.onList(enqueue);
    issuer.onBundleChange(enqueue);
  }

  private async reconcile(): Promise<void> {
    const { resource } = this.informer;
    const found = this.informer.get(NAME);
    const spec = { signerName: SIGNER_NAME, trustBundle: this.issuer.bundlePem };
    if (!resource || found?.spec.trustBundle === spec.trustBundle) return;
    const budgetKey = String(this.issuer.bundle.sequence);
    const retryAt = this.budget.heldUntil(budgetKey, this.clock.monotonic());
    if (retryAt !== undefined) {
      this.queue.addAfter(NAME, retryAt - this.clock.monotonic());
      return;
    }
    const metadata = { name: NAME, labels: { [MANAGED_BY.label]: MANAGED_BY.value } };
    const write = found
      ? this.client.replace(resource, { ...found, spec })
      : this.client.create(resource, undefined, { metadata, spec });
    await this.informer.through(NAME, write);
    this.budget.spend(budgetKey, this.clock.monotonic());
  }
}
