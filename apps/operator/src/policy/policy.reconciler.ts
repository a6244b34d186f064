import { KINDS, type KindName } from '@keybound/resources';
import { SECOND } from '@keybound/timing';
import { Injectable } from '@nestjs/common';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { ClusterResources } from './cluster-resources.js';
import { findingOf } from './failure-finding.js';
import { PolicySync } from './policy-sync.js';
import { Reporter } from './reporter.js';

const IN_FORCE = { reason: 'InForce', message: 'The issuer has it' };
const BUNDLE_CHECK_MS = 10 * SECOND;

/** Reconciles each kind that needs nothing more than to reach the issuer, which is all but WorkloadIdentity. */
@Injectable()
export class PolicyReconciler {
  constructor(
    private readonly resources: ClusterResources,
    private readonly sync: PolicySync,
    private readonly reporter: Reporter,
    controllers: Controllers,
  ) {
    for (const { name: kind, plural } of Object.values(KINDS)) {
      if (kind === 'WorkloadIdentity') continue;
      const queue: WorkQueue = controllers.queue(plural, [resources.informers[kind]], (key) =>
        this.reconcile(kind, key, queue),
      );
      sync.feed(kind, queue);
    }
  }

  private async reconcile(kind: KindName, key: string, queue: WorkQueue): Promise<void> {
    const observed = this.resources.get(kind, key);
    try {
      const { fault, warning } = await this.sync.ensure(kind, key);
      if (observed) await this.reporter.status(observed, !fault, fault ?? warning ?? IN_FORCE);
      if (observed && kind === 'FederatedTrustDomain') queue.addAfter(key, BUNDLE_CHECK_MS);
    } catch (error) {
      const finding = findingOf(error);
      if (observed && finding) await this.reporter.failure(observed, finding, true);
      throw error;
    }
  }
}
