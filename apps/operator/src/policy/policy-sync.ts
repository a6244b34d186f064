import { keyOfObject, nameOfKey } from '@keybound/kubernetes';
import { ClusterServiceService as Cluster, IssuerError, type SvidTerms } from '@keybound/protocol';
import {
  forIssuer,
  derivedNameOf,
  KINDS,
  type DerivedIdentity,
  type KindName,
  type Problem,
} from '@keybound/resources';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import { Controllers } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { SETTINGS, type OperatorSettings } from '../settings.js';
import { ClusterResources, type Observed } from './cluster-resources.js';
import { accountOf, resourcesAt } from './issuer-resources.js';
import { RemovalGuard } from './removal-guard.js';
import type { Finding } from './reporter.js';

/** What the issuer made of a resource. */
export interface Verdict {
  /** Why the resource does not have its full effect, if it does not. */
  readonly fault: Finding | undefined;
  /** A likely mistake that does not keep it from being Ready. */
  readonly warning?: Finding | undefined;
  /** For a WorkloadIdentity that is in force. */
  readonly terms: SvidTerms | undefined;
}

interface Entry {
  readonly kind: KindName;
  readonly key: string;
  /** What the issuer holds, or `undefined` if it refused the resource, most likely for a conflict. */
  readonly json: string | undefined;
  readonly uid?: string | undefined;
  readonly verdict: Verdict;
}

const EVERYTHING = 'everything';
/** Refusals of the resource itself: it is over --max-message-bytes, or has a field that an older issuer lacks. */
const UNACCEPTABLE = ['too_large', 'invalid_request'];

/** Keeps the issuer's copy of the cluster's resources equal to them. */
@Injectable()
export class PolicySync {
  private readonly accepted = new Map<string, Entry>();
  private readonly conflicting = new Map<string, Entry>();
  private readonly queues = new Map<KindName, WorkQueue>();
  private readonly resync: WorkQueue;
  private accounts: WorkQueue | undefined;

  constructor(
    @Inject(SETTINGS) private readonly settings: OperatorSettings,
    private readonly issuer: IssuerLink,
    private readonly resources: ClusterResources,
    controllers: Controllers,
    private readonly guard: RemovalGuard,
  ) {
    const informers = Object.values(KINDS).map(({ name }) => resources.informers[name]);
    this.resync = controllers.queue('resync', informers, () => this.compare());
    this.resync.add(EVERYTHING);
    controllers.onTermEnd(() => this.forget());
    // An issuer that has come back may have other limits, or an older database.
    issuer.onContact(() => {
      this.forget();
      controllers.retryFailed();
    });
  }

  /** Has `queue` hear of each resource of this kind that changes, or that may differ at the issuer. */
  feed(kind: KindName, queue: WorkQueue): void {
    this.queues.set(kind, queue);
    this.resources.informers[kind].onChange((key) => queue.add(key));
  }

  /** Has `queue` hear of each account, as `namespace/name`, whose derived identity may differ at the issuer. */
  feedDerived(queue: WorkQueue): void {
    this.accounts = queue;
  }

  /** Gives the issuer the resource as it is now, or removes it there. Nothing is sent if that has been done. */
  ensure(kind: KindName, key: string): Promise<Verdict> {
    return this.send(kind, key, this.resources.get(kind, key) ?? {});
  }

  /** The same for the derived identity of an account, or its lack of one. */
  ensureDerived(account: string, resource: DerivedIdentity | undefined): Promise<Verdict> {
    const { namespace, name } = nameOfKey(account);
    return this.send('WorkloadIdentity', keyOfObject({ namespace, name: derivedNameOf(name) }), { resource });
  }

  private async send(kind: KindName, key: string, wanted: Partial<Observed>): Promise<Verdict> {
    const { resource, metadata, problems = [] } = wanted;
    const id = `${kind}/${key}`;
    const json = resource && JSON.stringify(forIssuer(resource));
    // A deletion can go unseen if the name is soon taken again.
    const uid = metadata?.uid;
    const isAbsent = !resource && !metadata && !this.resources.informers[kind].get(key);
    if (isAbsent && !(await this.guard.allowsRemoving(kind, key))) {
      // So that the next comparison brings it up again.
      this.accepted.delete(id);
      return { terms: undefined, fault: undefined };
    }
    const known = this.accepted.get(id);
    if (resource) this.guard.forget(kind, key);
    // The verdict on a FederatedTrustDomain follows its endpoint, and so does not keep.
    if (known && known.json === json && known.uid === uid && kind !== 'FederatedTrustDomain') return known.verdict;
    this.accepted.delete(id);
    const wasConflicting = this.conflicting.delete(id);
    const entry =
      json === undefined
        ? await this.remove(kind, key, fault('Invalid', 'Not in force', problems))
        : await this.put(kind, key, json, uid);
    if (!resource) this.guard.forget(kind, key);
    // A conflict that persists has freed nothing, and two of them would wake each other for ever.
    if (accountOf(key) === undefined && (!wasConflicting || entry.json !== undefined)) this.wakeRivalsOf(entry);
    if (json !== undefined) (entry.json === undefined ? this.conflicting : this.accepted).set(id, { ...entry, uid });
    return entry.verdict;
  }

  // What the resource had claimed at the issuer, perhaps under an earlier leader, may now be free for another.
  private wakeRivalsOf({ kind, key }: Entry): void {
    const { namespace } = nameOfKey(key);
    for (const other of this.conflicting.values())
      if (other.kind === kind && nameOfKey(other.key).namespace === namespace) this.enqueue(kind, other.key);
  }

  private async put(kind: KindName, key: string, json: string, uid: string | undefined): Promise<Entry> {
    try {
      const { inForce, problems, terms, bundleProblem, warnings } = await this.issuer.call(Cluster.putClusterResource, {
        resourceJson: json,
        uid,
      });
      if (!inForce)
        return { kind, key, json: undefined, verdict: { terms, fault: fault('Conflict', 'Not in force', problems) } };
      if (bundleProblem) {
        const problem = { field: 'spec.bundleEndpointUrl', message: bundleProblem };
        return { kind, key, json, verdict: { terms, fault: fault('BundleProblem', 'In force', [problem]) } };
      }
      const excess = problems.length > 0 ? fault('OverLimit', 'In force, without the excess', problems) : undefined;
      const warning = warnings.length > 0 ? fault('RuleMatchesNobody', 'In force', warnings) : undefined;
      return { kind, key, json, verdict: { terms, fault: excess, warning } };
    } catch (error) {
      if (!(error instanceof IssuerError && UNACCEPTABLE.includes(error.code))) throw error;
      // The version before would stay in force, and with it any rule that this one removes.
      return this.remove(kind, key, { reason: 'IssuerRefused', message: `Not in force: ${error.message}` });
    }
  }

  private async remove(kind: KindName, key: string, why: Finding): Promise<Entry> {
    const { namespace = '', name } = nameOfKey(key);
    // First, or the account of an identity that has turned bad would have its namespace's terms for a moment.
    const account = this.resources.get(kind, key)?.serviceAccount;
    if (account !== undefined) await this.ensureDerived(keyOfObject({ namespace, name: account }), undefined);
    await this.issuer.call(Cluster.removeClusterResource, { resource: { kind, namespace, name } });
    return { kind, key, json: undefined, verdict: { terms: undefined, fault: why } };
  }

  // No event tells of a resource that was deleted while no operator was leading, or that was lost at the issuer.
  private async compare(): Promise<void> {
    const unseen = new Map([...this.accepted, ...this.conflicting]);
    for await (const { kind, key, json } of resourcesAt(this.issuer)) {
      if (unseen.get(`${kind}/${key}`)?.json !== json) this.recheck(kind, key);
      unseen.delete(`${kind}/${key}`);
    }
    for (const { kind, key } of unseen.values()) this.recheck(kind, key);
    this.resync.addAfter(EVERYTHING, this.settings.resyncInterval);
  }

  private recheck(kind: KindName, key: string): void {
    this.accepted.delete(`${kind}/${key}`);
    this.enqueue(kind, key);
  }

  private enqueue(kind: KindName, key: string): void {
    const account = accountOf(key);
    if (account === undefined) this.queues.get(kind)?.add(key);
    else this.accounts?.add(account);
  }

  private forget(): void {
    for (const { kind, key } of [...this.accepted.values(), ...this.conflicting.values()]) this.recheck(kind, key);
    this.conflicting.clear();
    this.resync.add(EVERYTHING);
  }
}

export function fault(reason: string, lead: string, problems: readonly Problem[]): Finding {
  const details = problems.slice(0, 5).map(({ field, message }) => `${field}: ${message}`);
  return { reason, message: `${lead}: ${details.join('. ')}` };
}
