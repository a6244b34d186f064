import { isStatus, keyOfObject, KubernetesClient, SECRETS, type ObjectName, type Secret } from '@keybound/kubernetes';
import { svidFiles } from '@keybound/pki';
import { API_VERSION } from '@keybound/resources';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import type { Observed } from '../policy/cluster-resources.js';
import type { Finding } from '../policy/reporter.js';
import { Controllers } from '../runtime/controllers.js';
import type { Informer } from '../runtime/informer.js';
import { RepairBudget } from '../runtime/repair-budget.js';
import { SecretMinter, SKEW_RETRY_MS, type Order } from './secret-minter.js';
import { isUsable, nextStep, type SecretSnapshot } from './secret-step.js';
import { digestOf, MANAGED_BY, TTL_ANNOTATION, viewSecret, type SecretView } from './secret-view.js';

export type SecretOutcome =
  | { readonly secret: SecretView; readonly issuedBecause: string | undefined; readonly restMs: number }
  /** With `isPassing`, the fault takes nothing from a certificate that the Secret already has. */
  | { readonly fault: Finding; readonly retryMs: number | undefined; readonly isPassing?: boolean };

interface Wanted extends Order {
  readonly owner: Observed;
}

/** The API server refused a Secret, or did not answer. */
export class SecretNotWritten extends Error {
  override readonly name = 'SecretNotWritten';
}

/** Keeps each identity's Secret filled. All three files change in one write, so no reader finds them mismatched. */
@Injectable()
export class SecretKeeper {
  readonly informer: Informer<Secret, SecretView>;
  private readonly budget = new RepairBudget();
  /** How this operator last left each Secret. Finding one otherwise means that someone else has been at it. */
  private readonly left = new Map<string, string>();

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

  async ensure(wanted: Wanted): Promise<SecretOutcome> {
    const key = keyOfObject(wanted.name);
    const found = this.informer.get(key) ?? (await this.readUnwatched(wanted.name));
    // One that was left damaged is the work of an admission policy or webhook, which will do the same again.
    const isRepair = this.left.has(key) && (this.left.get(key) !== fingerprintOf(found) || !found?.certificate);
    const step = nextStep(this.snapshotOf(wanted, found, isRepair), this.clock.now());
    if (step.action === 'wait') return { fault: step.finding, retryMs: step.retryMs };
    if (step.action === 'keep') return this.settled(key, step.secret, undefined);

    const credential = step.action === 'issue' && (await this.minter.obtain(wanted, found?.certificate?.serial));
    if (credential && 'reason' in credential) return { fault: credential, retryMs: SKEW_RETRY_MS, isPassing: true };
    const { bundle, bundlePem } = this.issuer;
    const files = credential ? svidFiles({ credential, bundle }) : { 'ca.crt': bundlePem };
    const written = this.write(wanted, found, files).catch((cause: unknown) => notWritten(wanted.name, cause));
    await this.informer.through(key, written);
    if (isRepair) this.budget.spend(key, this.clock.monotonic());
    return this.settled(key, viewSecret(await written), step.action === 'issue' ? step.because : undefined);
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
    { owner, name, terms }: Wanted,
    secret: SecretView | undefined,
    isRepair: boolean,
  ): SecretSnapshot {
    const [key, now] = [keyOfObject(name), this.clock.monotonic()];
    return {
      owner: owner.metadata,
      terms,
      secretName: name.name,
      secret,
      caDigest: digestOf(this.issuer.bundlePem),
      isBanned: this.issuer.isBanned(terms.spiffeId),
      standing: this.minter.standingOf(secret?.certificate),
      restMs: this.minter.restMsOf(key, secret?.certificate),
      contestedMs: isRepair ? (this.budget.heldUntil(key, now) ?? now) - now : 0,
    };
  }

  private write(
    { owner, name, terms }: Wanted,
    found: SecretView | undefined,
    files: Record<string, string>,
  ): Promise<Secret> {
    const data = Object.fromEntries(
      Object.entries(files).map(([file, text]) => [file, Buffer.from(text).toString('base64')]),
    );
    const reference = {
      apiVersion: API_VERSION,
      kind: owner.kind,
      name: owner.metadata.name,
      uid: owner.metadata.uid,
      controller: true,
    };
    const metadata = {
      labels: { [MANAGED_BY.label]: MANAGED_BY.value },
      annotations: { [TTL_ANNOTATION]: String(terms.ttlSeconds) },
      ...(found?.ownerUid === owner.metadata.uid ? {} : { ownerReferences: [reference] }),
    };
    if (found) return this.client.patch(SECRETS, found, { metadata, data });
    return this.client.create(SECRETS, name.namespace, {
      metadata: { ...name, ...metadata },
      type: 'kubernetes.io/tls',
      data,
    });
  }

  private settled(key: string, secret: SecretView, issuedBecause: string | undefined): SecretOutcome {
    this.left.set(key, fingerprintOf(secret));
    this.minter.release(key);
    return { secret, issuedBecause, restMs: this.minter.restMsOf(key, secret.certificate) };
  }
}

function fingerprintOf(secret: SecretView | undefined): string {
  return [secret?.revision, secret?.isLabelled, secret?.ttlSeconds, secret?.ownerUid].join();
}

// A lost race or a request to slow down says nothing against the next attempt.
function notWritten({ name }: ObjectName, cause: unknown): never {
  if (isStatus(cause, 404, 409, 429) || !(cause instanceof Error)) throw cause;
  throw new SecretNotWritten(`Cannot write the Secret ${name}: ${cause.message}`);
}
