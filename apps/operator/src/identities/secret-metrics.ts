import { degraded, Health } from '@keybound/daemon';
import { keyOfObject } from '@keybound/kubernetes';
import { CLOCK, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { Gauge, Registry } from 'prom-client';
import { ClusterResources } from '../policy/cluster-resources.js';
import { SecretKeeper } from './secret-keeper.js';
import { renewalTimeOf } from './secret-step.js';
import type { CertificateView } from './secret-view.js';

/** How fresh the Secrets are, in two numbers and one finding however many there are. Only the leader watches any. */
@Injectable()
export class SecretMetrics {
  constructor(
    private readonly secrets: SecretKeeper,
    private readonly resources: ClusterResources,
    registry: Registry,
    health: Health,
    @Inject(CLOCK) clock: Clock,
  ) {
    health.add('secrets', () => degraded(this.problemAt(clock.now())));
    const certificates = () => this.certificates();
    new Gauge({
      name: 'keybound_operator_secret_expiry_seconds',
      help: 'Time left to the Secret that expires first',
      registers: [registry],
      collect() {
        const first = certificates().reduce((least, { notAfter }) => Math.min(least, notAfter), Infinity);
        this.set((first - clock.now()) / SECOND);
      },
    });
    new Gauge({
      name: 'keybound_operator_secrets_overdue',
      help: 'Secrets that are past their renewal time',
      registers: [registry],
      collect() {
        this.set(certificates().filter((certificate) => renewalTimeOf(certificate) < clock.now()).length);
      },
    });
  }

  private problemAt(now: number): string | undefined {
    const { length } = this.certificates().filter(({ notBefore, notAfter }) => now < notBefore || now >= notAfter);
    const advice = '"kubectl get workloadidentities --all-namespaces" shows which, and why';
    return length === 0 ? undefined : `Secrets whose certificate is not valid now: ${length}; ${advice}`;
  }

  // A Secret whose identity has gone is waiting for the garbage collector, and is not meant to be renewed.
  private certificates(): CertificateView[] {
    const { informer } = this.secrets;
    return [...informer.keys()].flatMap((key) => {
      const { metadata, owner, certificate } = informer.get(key) ?? {};
      const identity = keyOfObject({ namespace: metadata?.namespace, name: owner ?? '' });
      return certificate && this.resources.get('WorkloadIdentity', identity) ? certificate : [];
    });
  }
}
