import { isDeepStrictEqual } from 'node:util';
import { keyOfObject, nameOfKey, NAMESPACES, SERVICE_ACCOUNTS, type KubernetesObject } from '@keybound/kubernetes';
import type { ClusterWorkloadIdentity, DerivedIdentity } from '@keybound/resources';
import { Inject, Injectable } from '@nestjs/common';
import { ClusterResources } from '../policy/cluster-resources.js';
import { Controllers, type Source } from '../runtime/controllers.js';
import { Groups } from '../runtime/groups.js';
import type { Informer } from '../runtime/informer.js';
import { SETTINGS, type OperatorSettings } from '../settings.js';
import { decideIdentity, selecting, type Namespace, type NamespaceSnapshot } from './decide-identity.js';

const KIND = 'ClusterWorkloadIdentity';

type Listener = (key: string) => void;

/** Follows which namespaces and accounts the ClusterWorkloadIdentities cover. An account is `namespace/name`. */
@Injectable()
export class Coverage {
  /** Until each of these is complete, an answer of "not covered" means nothing. */
  readonly sources: readonly Source[];
  private readonly namespaces: Informer<KubernetesObject, Namespace | undefined>;
  /** Whether each is alive. */
  private readonly accounts: Informer<KubernetesObject, boolean>;
  private readonly accountsByNamespace = new Groups();
  private readonly explicitByAccount = new Groups();
  private readonly namespaceListeners: Listener[] = [];
  private readonly accountListeners: Listener[] = [];
  private clusterIdentities: ClusterWorkloadIdentity[] = [];

  constructor(
    @Inject(SETTINGS) private readonly settings: OperatorSettings,
    private readonly resources: ClusterResources,
    controllers: Controllers,
  ) {
    const { [KIND]: clusterIdentities, WorkloadIdentity: explicit } = resources.informers;
    this.namespaces = controllers.informer({
      resources: [NAMESPACES],
      isDispensable: true,
      keep: ({ metadata: { name, labels, deletionTimestamp } }) => (deletionTimestamp ? undefined : { name, labels }),
    });
    this.accounts = controllers.informer({
      resources: [SERVICE_ACCOUNTS],
      isDispensable: true,
      keep: ({ metadata }) => !metadata.deletionTimestamp,
    });
    this.sources = [clusterIdentities, this.namespaces, this.accounts, explicit];
    clusterIdentities.onChange(() => this.clusterIdentitiesChanged());
    this.namespaces.onChange((namespace) => this.announceNamespace(namespace));
    this.accounts.onChange((account) => {
      this.accountsByNamespace.set(account, this.accounts.get(account) ? nameOfKey(account).namespace : undefined);
      this.announceAccount(account);
    });
    explicit.onChange((key) => this.explicitChanged(key));
    controllers.onTermEnd(() => {
      this.clusterIdentities = [];
      this.accountsByNamespace.clear();
      this.explicitByAccount.clear();
    });
  }

  get isComplete(): boolean {
    return this.sources.every(({ synced }) => synced);
  }

  /** Calls `listener` with each namespace that may have become selected, or ceased to be. */
  onNamespaceChange(listener: Listener): void {
    this.namespaceListeners.push(listener);
  }

  /** Calls `listener` with each account whose identity may have changed. */
  onAccountChange(listener: Listener): void {
    this.accountListeners.push(listener);
  }

  /** The name of the ClusterWorkloadIdentity that counts in a namespace. */
  sourceOf(namespace: string): string | undefined {
    return selecting(this.snapshotOf(namespace))[0]?.metadata.name;
  }

  selectedBy(clusterIdentity: string): string[] {
    return [...this.namespaces.keys()].filter((namespace) =>
      selecting(this.snapshotOf(namespace)).some(({ metadata }) => metadata.name === clusterIdentity),
    );
  }

  accountsIn(namespace: string): string[] {
    return this.accountsByNamespace.membersOf(namespace);
  }

  identityOf(account: string): DerivedIdentity | undefined {
    const { namespace = '', name } = nameOfKey(account);
    const explicit = this.explicitByAccount.membersOf(account);
    return decideIdentity({
      ...this.snapshotOf(namespace),
      account: this.accounts.get(account) ? name : undefined,
      explicit: explicit.flatMap((key) => this.resources.get('WorkloadIdentity', key) ?? []),
    });
  }

  private snapshotOf(namespace: string): NamespaceSnapshot {
    const { clusterIdentities, settings } = this;
    return { namespace: this.namespaces.get(namespace), ownNamespace: settings.lease.namespace, clusterIdentities };
  }

  private clusterIdentitiesChanged(): void {
    const current = [...this.resources.informers[KIND].keys()]
      .map((key) => this.resources.get(KIND, key)?.resource)
      .filter((resource) => resource?.kind === KIND);
    // Each new account changes a count in a status, which must not bring a pass over all the others.
    if (isDeepStrictEqual(current, this.clusterIdentities)) return;
    this.clusterIdentities = current;
    for (const namespace of this.namespaces.keys()) this.announceNamespace(namespace);
  }

  private explicitChanged(key: string): void {
    const before = this.explicitByAccount.groupOf(key);
    const name = this.resources.get('WorkloadIdentity', key)?.serviceAccount;
    const after = name === undefined ? undefined : keyOfObject({ ...nameOfKey(key), name });
    this.explicitByAccount.set(key, after);
    for (const account of new Set([before, after])) if (account !== undefined) this.announceAccount(account);
  }

  private announceNamespace(namespace: string): void {
    for (const account of this.accountsIn(namespace)) this.announceAccount(account);
    for (const listener of this.namespaceListeners) listener(namespace);
  }

  private announceAccount(account: string): void {
    for (const listener of this.accountListeners) listener(account);
  }
}
