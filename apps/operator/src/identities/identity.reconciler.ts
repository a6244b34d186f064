import { isStatus, keyOfObject } from '@keybound/kubernetes';
import type { SvidTerms } from '@keybound/protocol';
import type { WorkloadIdentitySpec } from '@keybound/resources';
import { CLOCK, MINUTE, SECOND, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import { apiResourceOf, ClusterResources, type Observed } from '../policy/cluster-resources.js';
import { findingOf } from '../policy/failure-finding.js';
import { PolicySync } from '../policy/policy-sync.js';
import { Reporter, timestampOf, type Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { DeploymentRestarter } from './deployment-restarter.js';
import { SecretKeeper, SecretNotWritten } from './secret-keeper.js';
import { banned, renewalTimeOf } from './secret-step.js';

const KIND = 'WorkloadIdentity';
// The kubelet can take two minutes to show a pod a renewed Secret, and a renewal may have to wait out an outage too.
const SHORTEST_SECRET_TTL_MS = 10 * MINUTE;
const THROTTLED = {
  reason: 'Throttled',
  message: 'The API server is overloaded, and has not taken the Secret. The operator will try again',
};

/** Gives the issuer each WorkloadIdentity, keeps its Secret, and reports how both went. */
@Injectable()
export class IdentityReconciler {
  private readonly queue: WorkQueue;
  /** The identity that each watched Secret belongs to, and the reverse. */
  private readonly owners = new Map<string, string>();
  private readonly owned = new Map<string, Set<string>>();
  /** The Secret that each identity names, which may never have been written. */
  private readonly named = new Map<string, string>();

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly resources: ClusterResources,
    private readonly sync: PolicySync,
    private readonly secrets: SecretKeeper,
    private readonly restarter: DeploymentRestarter,
    private readonly reporter: Reporter,
    private readonly issuer: IssuerLink,
    controllers: Controllers,
  ) {
    const identities = resources.informers[KIND];
    this.queue = controllers.queue('workloadidentities', [identities, secrets.informer], (key) => this.reconcile(key));
    sync.feed(KIND, this.queue);
    secrets.informer.onChange((key) => this.secretChanged(key));
    issuer.onBundleChange(() => [...identities.keys()].forEach((key) => this.queue.add(key)));
    issuer.onRevocationChange(() => this.revocationsChanged());
    controllers.onTermEnd(() => [this.owners, this.owned, this.named].forEach((map) => map.clear()));
  }

  private async reconcile(key: string): Promise<void> {
    const identity = this.resources.get(KIND, key);
    const spec = identity?.resource?.kind === KIND ? identity.resource.spec : undefined;
    const secretName = spec?.secretName;
    const secret = secretName === undefined ? undefined : { namespace: identity?.metadata.namespace, name: secretName };
    this.noteName(key, secret && keyOfObject(secret));
    try {
      const { fault, terms } = await this.sync.ensure(KIND, key);
      if (!identity) return;
      if (spec) await this.discardOtherSecrets(key, secretName);
      if (terms && spec && secretName !== undefined) {
        await this.keepSecret(identity, { ...spec, secretName }, terms, fault);
        return;
      }
      const finding = terms && this.issuer.isBanned(terms.spiffeId) ? banned(terms) : fault;
      await this.reporter.status(identity, !finding, finding ?? inForce(terms), { spiffeId: terms?.spiffeId });
    } catch (error) {
      const stillWorks = !secret || (this.secrets.works(secret) && !(error instanceof SecretNotWritten));
      const finding = findingOf(error) ?? (!stillWorks && isStatus(error, 429) ? THROTTLED : undefined);
      if (identity && finding) await this.reporter.failure(identity, finding, stillWorks);
      throw error;
    }
  }

  private async keepSecret(
    identity: Observed,
    { serviceAccountName, secretName, restartDeployments = [] }: WorkloadIdentitySpec & { secretName: string },
    terms: SvidTerms,
    fault: Finding | undefined,
  ): Promise<void> {
    const { metadata, status } = identity;
    const name = { namespace: metadata.namespace, name: secretName };
    const outcome = await this.secrets.ensure({ owner: identity, serviceAccount: serviceAccountName, name, terms });
    if ('fault' in outcome) {
      if (outcome.retryMs !== undefined) this.queue.addAfter(keyOfObject(metadata), outcome.retryMs);
      const fields = { spiffeId: terms.spiffeId, secretRevision: status.secretRevision };
      if (outcome.isPassing) await this.reporter.failure(identity, outcome.fault, this.secrets.works(name));
      else await this.reporter.status(identity, false, outcome.fault, fields);
      return;
    }
    const { secret, issuedBecause, restMs } = outcome;
    if (!secret.certificate)
      throw new Error(`the Secret ${secretName} was changed as it was written; is a webhook at work?`);
    const { serial, notAfter } = secret.certificate;
    if (notAfter <= this.clock.now())
      throw new SecretNotWritten(
        `The certificate expired while the Secret ${secretName} was written; is a webhook slow?`,
      );
    const renewAt = renewalTimeOf(secret.certificate);
    this.queue.addAt(keyOfObject(metadata), Math.min(Math.max(renewAt, this.clock.now() + restMs), notAfter));
    // The status takes the new revision only after the restarts, so a leader that dies in between loses none.
    if (![undefined, secret.revision].includes(status.secretRevision))
      await this.restarter.restart(identity, restartDeployments, secret);
    const fields = {
      spiffeId: terms.spiffeId,
      serial,
      expiresAt: timestampOf(notAfter),
      renewAt: timestampOf(renewAt),
      secretRevision: secret.revision,
    };
    const wasAnnounced = await this.reporter.status(identity, !fault, fault ?? holding(secretName, terms), fields);
    if (issuedBecause === undefined || wasAnnounced) return;
    const issued = { reason: 'Issued', message: `Issued the certificate ${serial}: ${issuedBecause}` };
    await this.reporter.event(apiResourceOf(KIND), identity, 'Normal', issued);
  }

  private async discardOtherSecrets(key: string, wanted: string | undefined): Promise<void> {
    for (const secretKey of [...(this.owned.get(key) ?? [])]) {
      const secret = this.secrets.informer.get(secretKey);
      if (secret && secret.metadata.name !== wanted) await this.secrets.discard(secret);
    }
  }

  private noteName(key: string, secretKey: string | undefined): void {
    const before = this.named.get(key);
    if (before !== undefined && before !== secretKey) this.secrets.forget(before);
    if (secretKey === undefined) this.named.delete(key);
    else this.named.set(key, secretKey);
  }

  private revocationsChanged(): void {
    const identities = this.resources.informers[KIND];
    for (const key of identities.keys()) {
      const { spiffeId, conditions: [ready] = [] } = identities.get(key)?.status ?? {};
      const held = this.secrets.informer.get(this.named.get(key) ?? '')?.certificate;
      const isBanned = spiffeId !== undefined && this.issuer.isBanned(spiffeId);
      if (isBanned !== (ready?.reason === 'Banned') || (held && this.issuer.isRevoked(held.serial)))
        this.queue.add(key);
    }
  }

  // A Secret that has gone no longer says whose it was, so that is remembered.
  private secretChanged(secretKey: string): void {
    const secret = this.secrets.informer.get(secretKey);
    const before = this.owners.get(secretKey);
    if (before !== undefined) {
      this.owners.delete(secretKey);
      if (this.owned.get(before)?.delete(secretKey) && this.owned.get(before)?.size === 0) this.owned.delete(before);
      this.queue.add(before);
    }
    if (secret?.owner === undefined) return;
    const owner = keyOfObject({ namespace: secret.metadata.namespace, name: secret.owner });
    this.owners.set(secretKey, owner);
    this.owned.set(owner, (this.owned.get(owner) ?? new Set<string>()).add(secretKey));
    this.queue.add(owner);
  }
}

function inForce(terms: SvidTerms | undefined): Finding {
  return { reason: 'InForce', message: `Pods of the service account can obtain ${terms?.spiffeId ?? 'its ID'}` };
}

function holding(secretName: string, { spiffeId, ttlSeconds }: SvidTerms): Finding {
  const message = `The Secret ${secretName} holds a certificate for ${spiffeId}`;
  if (ttlSeconds * SECOND >= SHORTEST_SECRET_TTL_MS) return { reason: 'SecretReady', message };
  const risk = `it lasts only ${ttlSeconds}s, and can expire before the kubelet shows a pod the next. Set ttl to 10m or more`;
  return { reason: 'ShortLifetime', message: `${message}, but ${risk}`, isWarning: true };
}
