import {
  ApiError,
  isStatus,
  keyOfObject,
  KubernetesClient,
  SECRETS,
  type ObjectName,
  type Secret,
} from '@keybound/kubernetes';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import type { Observed } from '../policy/cluster-resources.js';
import type { Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { Informer } from '../runtime/informer.js';
import { RepairBudget } from '../runtime/repair-budget.js';
import { newSecret, patchFor, type SecretPatch } from './secret-contents.js';
import { SecretMinter, SKEW_RETRY_MS, type Order } from './secret-minter.js';
import { isUsable, nextStep, type SecretSnapshot } from './secret-step.js';
import { digestOf, MANAGED_BY, viewSecret, type SecretView } from './secret-view.js';

export type SecretOutcome =
  | { readonly secret: SecretView; readonly issuedBecause: string | undefined; readonly restMs: number }
  /** With `isPassing`, the fault takes nothing from a certificate that the Secret already has. */
  | { readonly fault: Finding; readonly retryMs: number | undefined; readonly isPassing?: boolean };

interface Wanted extends Order, Pick<SecretSnapshot, 'template' | 'password'> {
  readonly owner: Observed;
}

/** The API server refused a Secret, or did not answer. */
export class SecretNotWritten extends Error {
  override readonly name = 'SecretNotWritten';
}

/** Keeps each identity's Secret filled. All its files change in one write, so no reader finds them mismatched. */
@Injectable()
export class SecretKeeper {
  readonly informer: Informer<Secret, SecretView>;
  private readonly budget = new RepairBudget();
  /** How this operator last left each Secret. Finding one otherwise means that someone else has been at it. */
  private readonly left = new Map<string, { readonly fingerprint: string; readonly serial: string | undefined }>();

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly client: KubernetesClient,
    private readonly issuer: IssuerLink,
    private readonly minter: SecretMinter,
    controllers: Controllers,
  ) {
    const selector = { labelSelector: `${MANAGED_BY.label}=${MANAGED_BY.value}` };
    this.informer = controllers.informer({ resources: [SECRETS], selector, keep: viewSecret });
    controllers.onTermEnd(() => {
      this.left.clear();
      minter.forgetAll();
    });
  }

  /** `undefined` while the Secret waits for its key. */
  async ensure(wanted: Wanted): Promise<SecretOutcome | undefined> {
    const { name } = wanted;
    const key = keyOfObject(name);
    const found = this.informer.get(key) ?? (await this.readUnwatched(name));
    const isRepair = this.left.has(key) && this.left.get(key)?.fingerprint !== fingerprintOf(found);
    const snapshot = this.snapshotOf(wanted, found, isRepair);
    const step = nextStep(snapshot, this.clock.now());
    if (step.action === 'wait') return { fault: step.finding, retryMs: step.retryMs };
    if (step.action === 'keep') return this.settled(key, step.secret, undefined);

    let credential, held;
    if (step.action === 'issue') {
      credential = await this.minter.obtain(wanted, found?.certificate?.serial);
      if (!credential) return undefined;
      if ('reason' in credential) return { fault: credential, retryMs: SKEW_RETRY_MS, isPassing: true };
    } else if (step.stores === 'build') {
      // The watch keeps no private key.
      held = await this.client.get(SECRETS, name);
      if (held?.metadata.resourceVersion !== found?.metadata.resourceVersion)
        throw new ApiError(409, `the Secret ${name.name} has changed`);
    }
    const { bundle } = this.issuer;
    const patch = await patchFor(step, snapshot, { bundle, credential, held: held?.data }, this.clock.now());
    const written = await this.write(name, found, patch);
    if (isRepair) this.budget.spend(key, this.clock.monotonic());
    const outcome = this.settled(key, viewSecret(written), step.action === 'issue' ? step.because : undefined);
    // That is the work of an admission policy or webhook, which will do the same again. So the next write is a repair.
    if (wasAltered(written, patch)) this.left.set(key, { fingerprint: '', serial: undefined });
    return outcome;
  }

  /** Whether the Secret holds a certificate that a peer would accept now. */
  works(name: ObjectName): boolean {
    const certificate = this.informer.get(keyOfObject(name))?.certificate;
    return isUsable(certificate, this.minter.standingOf(certificate), this.clock.now());
  }

  /** Deletes a Secret that its identity no longer names. That of a deleted identity is the garbage collector's. */
  async discard(secret: SecretView): Promise<void> {
    const key = keyOfObject(secret.metadata);
    await this.informer.through(key, this.client.delete(SECRETS, secret));
    this.forget(key);
  }

  forget(key: string): void {
    this.left.delete(key);
    this.minter.forget(key);
  }

  // Not being in the watch does not make a Secret absent: it may be another's, or one of ours that lost its label.
  private async readUnwatched(name: ObjectName): Promise<SecretView | undefined> {
    const secret = await this.client.get(SECRETS, name);
    return secret && viewSecret(secret);
  }

  private snapshotOf(
    { owner, name, terms, keyType, template, password }: Wanted,
    secret: SecretView | undefined,
    isRepair: boolean,
  ): SecretSnapshot {
    const [key, now] = [keyOfObject(name), this.clock.monotonic()];
    return {
      owner: owner.metadata,
      terms,
      secretName: name.name,
      keyType,
      template,
      password,
      secret,
      hasHadSecret: owner.status.secretRevision !== undefined || this.left.has(key),
      caDigest: digestOf(this.issuer.bundlePem),
      isBanned: this.issuer.isBanned(terms.spiffeId),
      standing: this.minter.standingOf(secret?.certificate),
      restMs: this.minter.restMsOf(key, secret?.certificate),
      contestedMs: isRepair ? (this.budget.heldUntil(key, now) ?? now) - now : 0,
      isCertificateAsLeft: !!secret?.certificate && secret.certificate.serial === this.left.get(key)?.serial,
    };
  }

  private async write(name: ObjectName, found: SecretView | undefined, patch: SecretPatch): Promise<Secret> {
    const request = found
      ? this.client.patch(SECRETS, found, { ...patch })
      : this.client.create(SECRETS, name.namespace, newSecret(name, patch));
    const written = request.catch((cause: unknown) => notWritten(name, cause));
    await this.informer.through(keyOfObject(name), written);
    return written;
  }

  private settled(key: string, secret: SecretView, issuedBecause: string | undefined): SecretOutcome {
    this.left.set(key, { fingerprint: fingerprintOf(secret), serial: secret.certificate?.serial });
    this.minter.release(key);
    return { secret, issuedBecause, restMs: this.minter.restMsOf(key, secret.certificate) };
  }
}

function fingerprintOf(secret: SecretView | undefined): string {
  const { revision, isLabelled, ttlSeconds, ownerUid, template, stores } = secret ?? {};
  return digestOf(JSON.stringify([revision, isLabelled, ttlSeconds, ownerUid, template, stores?.seal]));
}

function wasAltered({ metadata, data }: Secret, patch: SecretPatch): boolean {
  const differs = (sent: SecretPatch['data'], kept: Partial<Record<string, string>> = {}) =>
    Object.entries(sent).some(([key, value]) => value !== null && kept[key] !== value);
  const { labels, annotations } = patch.metadata;
  return differs(patch.data, data) || differs(labels, metadata.labels) || differs(annotations, metadata.annotations);
}

// A lost race or a request to slow down says nothing against the next attempt.
function notWritten({ name }: ObjectName, cause: unknown): never {
  if (isStatus(cause, 404, 409, 429) || !(cause instanceof Error)) throw cause;
  throw new SecretNotWritten(`Cannot write the Secret ${name}: ${cause.message}`);
}
