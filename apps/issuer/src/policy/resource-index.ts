import {
  isDerived,
  isWorkloadResource,
  keyOf,
  type KindName,
  type Resource,
  type ResourceOf,
  type WorkloadResource,
} from '@keybound/resources';
import type { SpiffeId, TrustDomain } from '@keybound/spiffe';
import { Inject, Injectable } from '@nestjs/common';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import type { ResourceRow } from '../storage/tables.js';
import { AccessRules } from './access-rules.js';

type Provenance = Pick<ResourceRow, 'source' | 'lineage'>;

type Settings = Pick<IssuerSettings, 'trustDomain'> &
  Partial<Pick<IssuerSettings, 'adminId' | 'operatorServiceAccount'>>;

/** `before` is absent for a new resource, and `after` for a deleted one. */
type Listener<Kind> = (before: Kind | undefined, after: Kind | undefined) => void;

/** Every resource, in memory, so that no decision waits for the database. Only `ResourceStore` changes it. */
@Injectable()
export class ResourceIndex {
  private readonly entries = new Map<string, Provenance & { readonly resource: Resource }>();
  private readonly identities = new Map<string, ResourceOf<'WorkloadIdentity'>>();
  private readonly derivedIdentities = new Map<string, ResourceOf<'WorkloadIdentity'>>();
  private readonly rules = new Map<string, AccessRules>();
  private readonly federations = new Map<string, ResourceOf<'FederatedTrustDomain'>>();
  private readonly listeners = new Map<KindName, Listener<Resource>[]>();
  private sortedKeys: string[] | undefined;
  private readonly namespacesPrefix: string;

  constructor(@Inject(SETTINGS) private readonly settings: Settings) {
    this.namespacesPrefix = `spiffe://${settings.trustDomain}/ns/`;
  }

  get(key: string): Resource | undefined {
    return this.entries.get(key)?.resource;
  }

  isFromCluster(key: string): boolean {
    return this.entries.get(key)?.source === 'cluster';
  }

  lineageOf(key: string): string | undefined {
    return this.entries.get(key)?.lineage;
  }

  lineageOfClient(name: string): string | undefined {
    return this.lineageOf(keyOf({ kind: 'OAuthClient', namespace: '', name }));
  }

  clientNamed(name: string): ResourceOf<'OAuthClient'> | undefined {
    const resource = this.get(keyOf({ kind: 'OAuthClient', namespace: '', name }));
    return resource?.kind === 'OAuthClient' ? resource : undefined;
  }

  /** The keys of all resources, in order. */
  get keys(): readonly string[] {
    return (this.sortedKeys ??= [...this.entries.keys()].sort());
  }

  /** The one that counts. */
  identityOf(id: SpiffeId | string): ResourceOf<'WorkloadIdentity'> | undefined {
    return this.explicitIdentityOf(id) ?? this.derivedIdentityOf(id);
  }

  explicitIdentityOf(id: SpiffeId | string): ResourceOf<'WorkloadIdentity'> | undefined {
    return this.identities.get(id.toString());
  }

  /** The one from a ClusterWorkloadIdentity, even if an explicit one overrides it. */
  derivedIdentityOf(id: SpiffeId | string): ResourceOf<'WorkloadIdentity'> | undefined {
    return this.derivedIdentities.get(id.toString());
  }

  /** Whether only an explicit identity will do, so that no label on a namespace makes an administrator. */
  isReserved(id: SpiffeId | string): boolean {
    const { adminId = [], operatorServiceAccount: operator } = this.settings;
    const text = id.toString();
    if (operator && text.startsWith(`${this.namespacesPrefix}${operator.namespace}/`)) return true;
    return adminId.some((admin) => admin.toString() === text);
  }

  rulesFor(audience: SpiffeId | string): AccessRules | undefined {
    return this.rules.get(audience.toString());
  }

  isFederated(trustDomain: TrustDomain): boolean {
    return this.federations.has(trustDomain.name);
  }

  /** Whether a resource of this issuer could be about the ID. */
  isLocal(id: SpiffeId): boolean {
    return id.toString().startsWith(this.namespacesPrefix);
  }

  /** The SPIFFE ID that a resource is about. It comes from the resource's own namespace, so none can name another's. */
  subjectOf({ metadata, spec }: WorkloadResource): string {
    return this.idOf({ namespace: metadata.namespace, serviceAccountName: spec.serviceAccountName });
  }

  idOf({ namespace, serviceAccountName }: { readonly namespace: string; readonly serviceAccountName: string }): string {
    return `${this.namespacesPrefix}${namespace}/sa/${serviceAccountName}`;
  }

  /** Calls `listener` at once with each resource of the kind, and then during each change to one. It must not throw. */
  follow<Name extends KindName>(kind: Name, listener: Listener<ResourceOf<Name>>): void {
    const notify = listener as Listener<unknown>;
    this.listeners.set(kind, [...(this.listeners.get(kind) ?? []), notify]);
    for (const { resource } of this.entries.values()) if (resource.kind === kind) notify(undefined, resource);
  }

  put(resource: Resource, { source, lineage }: Provenance): void {
    const key = keyOf(resource);
    const before = this.remove(key);
    this.entries.set(key, { resource, source, lineage });
    if (resource.kind === 'WorkloadIdentity') this.addIdentity(resource);
    if (resource.kind === 'FederatedTrustDomain') this.federations.set(resource.spec.trustDomain, resource);
    if (resource.kind === 'AccessPolicy') {
      const subject = this.subjectOf(resource);
      this.rules.set(subject, (this.rules.get(subject) ?? AccessRules.NONE).with(resource));
    }
    for (const listener of this.listeners.get(resource.kind) ?? []) listener(before, resource);
  }

  delete(key: string): void {
    const before = this.remove(key);
    if (before) for (const listener of this.listeners.get(before.kind) ?? []) listener(before, undefined);
  }

  private addIdentity(identity: ResourceOf<'WorkloadIdentity'>): void {
    const subject = this.subjectOf(identity);
    // It may have been stored before the settings reserved its ID.
    if (isDerived(identity) && this.isReserved(subject)) return;
    (isDerived(identity) ? this.derivedIdentities : this.identities).set(subject, identity);
  }

  private remove(key: string): Resource | undefined {
    const resource = this.get(key);
    this.sortedKeys = undefined;
    if (!resource) return undefined;
    this.entries.delete(key);
    if (resource.kind === 'FederatedTrustDomain' && this.federations.get(resource.spec.trustDomain) === resource) {
      this.federations.delete(resource.spec.trustDomain);
    }
    if (!isWorkloadResource(resource)) return resource;
    const subject = this.subjectOf(resource);
    if (resource.kind === 'WorkloadIdentity') {
      const identities = isDerived(resource) ? this.derivedIdentities : this.identities;
      // One apply can hand a service account from this resource to another, which may have been put first.
      if (identities.get(subject) === resource) identities.delete(subject);
    } else {
      const rest = this.rules.get(subject)?.without(resource);
      if (rest) this.rules.set(subject, rest);
      else this.rules.delete(subject);
    }
    return resource;
  }
}
