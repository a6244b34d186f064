import { keyOfObject } from '@keybound/kubernetes';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { ClusterResources } from '../policy/cluster-resources.js';
import { Reporter } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { SecretKeeper } from './secret-keeper.js';

/**
 * Turns an identity not Ready when its Secret's certificate runs out. It has a queue of its own, because at that moment
 * the identity's is likely to be waiting: for a write that hangs, for a free worker, or for a backoff.
 */
@Injectable()
export class ExpiryReconciler {
  private readonly queue: WorkQueue;

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly resources: ClusterResources,
    private readonly secrets: SecretKeeper,
    private readonly reporter: Reporter,
    controllers: Controllers,
  ) {
    const identities = resources.informers.WorkloadIdentity;
    this.queue = controllers.queue('secretexpiries', [identities, secrets.informer], (key) => this.reconcile(key));
    identities.onChange((key) => this.queue.add(key));
  }

  private async reconcile(key: string): Promise<void> {
    const identity = this.resources.get('WorkloadIdentity', key);
    const name = identity?.resource?.kind === 'WorkloadIdentity' ? identity.resource.spec.secretName : undefined;
    if (!identity || name === undefined) return;
    const { conditions: [ready] = [], ...fields } = identity.status;
    if (ready?.status !== 'True' || fields.expiresAt === undefined) return;
    // The status lags the Secret, and pods keep the last certificate of a Secret that has gone.
    const held = this.secrets.informer.get(keyOfObject({ namespace: identity.metadata.namespace, name }))?.certificate;
    const expiresAt = held?.notAfter ?? Date.parse(fields.expiresAt);
    const message = `The certificate in the Secret ${name} has expired, and has not been replaced. The operator's log says why`;
    if (this.clock.now() < expiresAt) this.queue.addAt(key, expiresAt);
    else await this.reporter.status(identity, false, { reason: 'SecretExpired', message }, fields);
  }
}
