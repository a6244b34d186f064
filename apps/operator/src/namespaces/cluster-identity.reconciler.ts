import { Injectable } from '@nestjs/common';
import { ClusterResources } from '../policy/cluster-resources.js';
import { fault } from '../policy/policy-sync.js';
import { Reporter, type Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { AccountReconciler } from './account.reconciler.js';
import { Coverage } from './coverage.js';
import { decideStatus } from './decide-status.js';

const KIND = 'ClusterWorkloadIdentity';
// A burst of new accounts is then one count and one write.
const PAUSE_MS = 500;

/** Reports on each ClusterWorkloadIdentity, once the issuer has all that follows from it. */
@Injectable()
export class ClusterIdentityReconciler {
  private readonly queue: WorkQueue;

  constructor(
    private readonly resources: ClusterResources,
    private readonly coverage: Coverage,
    private readonly accounts: AccountReconciler,
    private readonly reporter: Reporter,
    controllers: Controllers,
  ) {
    const informer = resources.informers[KIND];
    this.queue = controllers.queue('clusterworkloadidentities', [informer], (name) => this.reconcile(name));
    const recount = () => [...informer.keys()].forEach((name) => this.queue.addAfter(name, PAUSE_MS));
    informer.onChange((name) => this.queue.add(name));
    coverage.onNamespaceChange(recount);
    accounts.onOutcome(recount);
  }

  private async reconcile(name: string): Promise<void> {
    const { coverage, accounts, reporter } = this;
    const observed = this.resources.get(KIND, name);
    if (!observed) return;
    if (!coverage.isComplete || !accounts.isDone) {
      this.queue.addAfter(name, PAUSE_MS);
      const finding = this.listFailure ?? accounts.failure;
      if (finding) await reporter.failure(observed, finding, true);
    } else if (observed.resource) {
      const namespaces = coverage.selectedBy(name);
      const outcomes = namespaces
        .flatMap((namespace) => coverage.accountsIn(namespace))
        .sort()
        .flatMap((account) => accounts.outcomeOf(account) ?? []);
      const { isReady, finding, counts } = decideStatus(name, namespaces.length, outcomes);
      await reporter.status(observed, isReady, finding, counts);
    } else {
      const counts = { namespaces: 0, serviceAccounts: 0 };
      await reporter.status(observed, false, fault('Invalid', 'Not in force', observed.problems), counts);
    }
  }

  private get listFailure(): Finding | undefined {
    const kind = this.coverage.sources.find(({ synced, failing }) => !synced && failing)?.kind;
    if (kind === undefined) return undefined;
    return { reason: 'Failed', message: `The operator cannot list every ${kind}; check its log and its ClusterRole` };
  }
}
