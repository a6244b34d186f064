import { KubernetesClient, nameOfKey, type ApiResource, type KubernetesObject } from '@keybound/kubernetes';
import { BACKDATE_MS } from '@keybound/pki';
import { IssuerError } from '@keybound/protocol';
import { certificatesToPem } from '@keybound/spiffe';
import { CLOCK, renewalTime, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import { AccountReconciler } from '../namespaces/account.reconciler.js';
import { ClusterResources } from '../policy/cluster-resources.js';
import { findingOf } from '../policy/failure-finding.js';
import { Reporter, timestampOf, type Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import { Groups } from '../runtime/groups.js';
import type { Informer } from '../runtime/informer.js';
import { BY_SIGNER, certificatesApi } from './signer.js';

interface PodCertificateRequest extends KubernetesObject {
  readonly spec: {
    readonly podName: string;
    readonly podUID: string;
    readonly serviceAccountName: string;
    readonly maxExpirationSeconds: number;
    /** From Kubernetes 1.36; before that, `pkixPublicKey`. Both are base64. */
    readonly stubPKCS10Request?: string | null;
    readonly pkixPublicKey?: string | null;
    readonly unverifiedUserAnnotations?: Readonly<Record<string, string>>;
  };
  readonly status?: { readonly conditions?: readonly object[] };
}

const PODS: ApiResource = { apiVersion: 'v1', kind: 'Pod', plural: 'pods' };

/**
 * Signs the kubelet's requests. NodeRestriction admission has checked that the pod runs on the node that asks, as that
 * service account. A denial is fatal to a starting pod, so only a request that can never succeed gets one.
 */
@Injectable()
export class PodCertificateReconciler {
  /** Only requests without an answer are kept. */
  private readonly informer: Informer<PodCertificateRequest, PodCertificateRequest | undefined>;
  /** By namespace, the requests that wait for an identity. */
  private readonly waiting = new Groups();

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    private readonly issuer: IssuerLink,
    private readonly reporter: Reporter,
    resources: ClusterResources,
    accounts: AccountReconciler,
    controllers: Controllers,
  ) {
    this.informer = controllers.informer({
      resources: certificatesApi<PodCertificateRequest>('PodCertificateRequest', 'podcertificaterequests'),
      selector: BY_SIGNER,
      keep: (request) => (request.status?.conditions?.length ? undefined : request),
    });
    const queue = controllers.queue('podcertificaterequests', [this.informer], (key) => this.reconcile(key));
    this.informer.onChange((key) => queue.add(key));
    const wake = (namespace = '') => this.waiting.membersOf(namespace).forEach((request) => queue.add(request));
    resources.informers.WorkloadIdentity.onChange((key) => wake(nameOfKey(key).namespace));
    accounts.onOutcome(wake);
    controllers.onTermEnd(() => this.waiting.clear());
  }

  private async reconcile(key: string): Promise<void> {
    const { namespace = '' } = nameOfKey(key);
    const { resource } = this.informer;
    const request = this.informer.get(key);
    this.waiting.set(key, undefined);
    if (!resource || !request) return;
    try {
      const answered = { ...request, status: await this.answer(namespace, request) };
      await this.informer.through(key, this.client.replace(resource, answered, 'status'));
    } catch (error) {
      const { podName, podUID, serviceAccountName } = request.spec;
      const lacksIdentity = error instanceof IssuerError && error.code === 'unknown_identity';
      if (lacksIdentity) this.waiting.set(key, namespace);
      const finding = lacksIdentity ? noIdentity(serviceAccountName) : findingOf(error);
      // On the pod, which is what its owner will describe when it does not start.
      if (finding) await this.reporter.warn(PODS, { metadata: { namespace, name: podName, uid: podUID } }, finding);
      throw error;
    }
  }

  private async answer(
    namespace: string,
    { spec }: PodCertificateRequest,
  ): Promise<PodCertificateRequest['status'] & object> {
    if (Object.keys(spec.unverifiedUserAnnotations ?? {}).length > 0) {
      return {
        conditions: [
          this.condition('Denied', 'InvalidUnverifiedUserAnnotations', 'This signer takes no userAnnotations'),
        ],
      };
    }
    const key = spec.stubPKCS10Request
      ? ({ $case: 'csr', value: Buffer.from(spec.stubPKCS10Request, 'base64') } as const)
      : ({ $case: 'publicKey', value: Buffer.from(spec.pkixPublicKey ?? '', 'base64') } as const);
    try {
      const { serviceAccountName: serviceAccount, maxExpirationSeconds } = spec;
      const svid = await this.issuer.mint({
        namespace,
        serviceAccount,
        key,
        maxExpirationSeconds,
      });
      svid.verify(this.issuer.bundle, this.clock.now());
      const { id, chain, serial, notBefore, notAfter } = svid;
      // Near the middle of an hour or more, and so well over the required ten minutes from either end.
      const refreshAt = renewalTime({ obtainedAt: notBefore + BACKDATE_MS, expiresAt: notAfter, serial });
      const times = {
        notBefore: timestampOf(notBefore),
        notAfter: timestampOf(notAfter),
        beginRefreshAt: timestampOf(refreshAt),
      };
      const issued = { certificateChain: certificatesToPem(chain), ...times };
      return { conditions: [this.condition('Issued', 'Issued', `Issued for ${id}`)], ...issued };
    } catch (error) {
      if (!(error instanceof IssuerError) || error.code !== 'invalid_csr') throw error;
      return {
        conditions: [this.condition('Denied', 'UnsupportedKeyType', `${error.message}; use keyType ECDSAP256`)],
      };
    }
  }

  private condition(type: 'Issued' | 'Denied', reason: string, message: string): object {
    return { type, status: 'True', reason, message, lastTransitionTime: timestampOf(this.clock.now()) };
  }
}

function noIdentity(serviceAccount: string): Finding {
  return {
    reason: 'NoWorkloadIdentity',
    message: `The pod's certificate waits for a WorkloadIdentity with serviceAccountName ${serviceAccount}, or a ClusterWorkloadIdentity that selects its namespace`,
  };
}
