import { isStatus, keyOfObject, nameOfKey, SECRETS } from '@keybound/kubernetes';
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
import { Groups } from '../runtime/groups.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { DeploymentRestarter } from './deployment-restarter.js';
import { wantedKeyType } from './key-maker.js';
import { KeystorePasswords } from './keystore-passwords.js';
import { PodRefresher } from './pod-refresher.js';
import { SecretKeeper, SecretNotWritten } from './secret-keeper.js';
import { SecretMinter } from './secret-minter.js';
import { banned, renewalTimeOf } from './secret-step.js';
import { wantedTemplate } from './secret-template.js';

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
  /** The identity that each watched Secret belongs to. */
  private readonly owners = new Groups();
  /** The Secret that each identity names, which may never have been written. */
  private readonly named = new Groups();
  /** The Secret in which each identity's stores have their password. */
  private readonly passwordSources = new Groups();

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly resources: ClusterResources,
    private readonly sync: PolicySync,
    private readonly secrets: SecretKeeper,
    private readonly passwords: KeystorePasswords,
    private readonly refresher: PodRefresher,
    private readonly restarter: DeploymentRestarter,
    private readonly reporter: Reporter,
    private readonly issuer: IssuerLink,
    minter: SecretMinter,
    controllers: Controllers,
  ) {
    const identities = resources.informers[KIND];
    const needs = [identities, secrets.informer, passwords.informer];
    this.queue = controllers.queue('workloadidentities', needs, (key) => this.reconcile(key));
    sync.feed(KIND, this.queue);
    secrets.informer.onChange((key) => this.secretChanged(key));
    const wake = (keys: string[]) => keys.forEach((key) => this.queue.add(key));
    passwords.informer.onChange((secretKey) => wake(this.passwordSources.membersOf(secretKey)));
    minter.keys.onMade((secretKey) => wake(this.named.membersOf(secretKey)));
    issuer.onBundleChange(() => wake([...identities.keys()]));
    issuer.onRevocationChange(() => this.revocationsChanged());
    controllers.onTermEnd(() => [this.owners, this.named, this.passwordSources].forEach((groups) => groups.clear()));
  }

  private async reconcile(key: string): Promise<void> {
    const identity = this.resources.get(KIND, key);
    const spec = identity?.resource?.kind === KIND ? identity.resource.spec : undefined;
    const secretName = spec?.secretName;
    const secret = secretName === undefined ? undefined : { namespace: identity?.metadata.namespace, name: secretName };
    this.noteSecretsOf(key, spec);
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
    spec: WorkloadIdentitySpec & { secretName: string },
    terms: SvidTerms,
    fault: Finding | undefined,
  ): Promise<void> {
    const { metadata, status } = identity;
    const { serviceAccountName, secretName, restartDeployments = [] } = spec;
    const name = { namespace: metadata.namespace, name: secretName };
    const password = this.passwords.of(metadata.namespace, spec);
    const outcome = await this.secrets.ensure({
      owner: identity,
      serviceAccount: serviceAccountName,
      name,
      terms,
      keyType: wantedKeyType(spec),
      template: wantedTemplate(spec),
      password,
    });
    if (!outcome) return;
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
    const problem = fault ?? (typeof password === 'string' ? undefined : password);
    const wasAnnounced = await this.reporter.status(identity, !problem, problem ?? holding(secretName, terms), fields);
    if (issuedBecause === undefined || wasAnnounced) return;
    const issued = { reason: 'Issued', message: `Issued the certificate ${serial}: ${issuedBecause}` };
    await this.reporter.event(apiResourceOf(KIND), identity, 'Normal', issued);
  }

  private async discardOtherSecrets(key: string, wanted: string | undefined): Promise<void> {
    for (const secretKey of this.owners.membersOf(key)) {
      const secret = this.secrets.informer.get(secretKey);
      if (secret && secret.metadata.name !== wanted) await this.secrets.discard(secret);
    }
  }

  private noteSecretsOf(key: string, spec: WorkloadIdentitySpec | undefined): void {
    const keyOf = (name: string | undefined) => name && keyOfObject({ ...nameOfKey(key), name });
    const [before, secretKey] = [this.named.groupOf(key), keyOf(spec?.secretName)];
    this.named.set(key, secretKey);
    // Another identity that names it may be waiting for its key.
    if (before !== undefined && this.named.membersOf(before).length === 0) this.secrets.forget(before);
    this.passwordSources.set(key, keyOf(spec?.keystores?.pkcs12.passwordSecretRef.name));
  }

  private revocationsChanged(): void {
    const identities = this.resources.informers[KIND];
    for (const key of identities.keys()) {
      const { spiffeId, conditions: [ready] = [] } = identities.get(key)?.status ?? {};
      const held = this.secrets.informer.get(this.named.groupOf(key) ?? '')?.certificate;
      const isBanned = spiffeId !== undefined && this.issuer.isBanned(spiffeId);
      if (isBanned !== (ready?.reason === 'Banned') || (held && this.issuer.isRevoked(held.serial)))
        this.queue.add(key);
    }
  }

  // A Secret that has gone no longer says whose it was, so that is remembered.
  private secretChanged(secretKey: string): void {
    const secret = this.secrets.informer.get(secretKey);
    const before = this.owners.groupOf(secretKey);
    const owner = secret?.owner && keyOfObject({ namespace: secret.metadata.namespace, name: secret.owner });
    this.owners.set(secretKey, owner);
    if (before !== undefined) this.queue.add(before);
    if (!secret || !owner) return;
    this.queue.add(owner);
    const metadata = { ...nameOfKey(owner), ...(secret.ownerUid !== undefined && { uid: secret.ownerUid }) };
    this.refresher.notice(SECRETS, secret, [apiResourceOf(KIND), { metadata }]);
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
