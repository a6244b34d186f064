import { degraded, Health, type Logger } from '@keybound/daemon';
import { KubernetesClient, nameOfKey } from '@keybound/kubernetes';
import { KINDS, type KindName } from '@keybound/resources';
import { CLOCK, formatDuration, MINUTE, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { IssuerLink } from '../issuer/issuer-link.js';
import { Controllers, type Source } from '../runtime/controllers.js';
import type { WorkQueue } from '../runtime/work-queue.js';
import { LOG } from '../settings.js';
import { apiResourceOf, ClusterResources } from './cluster-resources.js';
import { accountOf, resourcesAt } from './issuer-resources.js';

export const HOLD_MS = 10 * MINUTE;

/** Whether a list may be that of a cluster which is still being restored: it lacks most of one kind, and more than one. */
export function looksIncomplete(kinds: Iterable<{ readonly held: number; readonly missing: number }>): boolean {
  return [...kinds].some(({ held, missing }) => missing > 1 && missing > held / 2);
}

/**
 * Removing a resource at the issuer cuts its traffic within a second. A deletion that a watch has shown goes through at
 * once. A resource that is only missing from a list is asked for by name first, and many of those are left for a while.
 */
@Injectable()
export class RemovalGuard {
  /** By `kind/key`, what the issuer holds and the lists lacked, with the monotonic time until which each stays. */
  private missing = new Map<string, number>();
  /** Deletions that a watch has shown, and that the issuer may not have had yet. */
  private readonly seenToGo = new Set<string>();
  private readonly queue: WorkQueue;
  private comparing: Promise<void> | undefined;
  private isCovered: (account: string) => boolean | undefined = () => undefined;

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    @Inject(LOG) private readonly log: Logger,
    private readonly client: KubernetesClient,
    private readonly issuer: IssuerLink,
    private readonly resources: ClusterResources,
    controllers: Controllers,
    health: Health,
  ) {
    const informers = Object.values(KINDS).map(({ name }) => resources.informers[name]);
    this.queue = controllers.queue('lists', informers, () => this.compared());
    this.watch(informers);
    for (const { name: kind } of Object.values(KINDS)) {
      resources.informers[kind].onDelete((key) => this.seenToGo.add(`${kind}/${key}`));
    }
    controllers.onTermEnd(() => [this.missing, this.seenToGo].forEach((ids) => ids.clear()));
    health.add('lists', () => degraded(this.problem));
  }

  /** @param isCovered Whether an account should have a derived identity, or `undefined` while that is not known. */
  guardDerived(sources: readonly Source[], isCovered: RemovalGuard['isCovered']): void {
    this.isCovered = isCovered;
    this.watch(sources);
  }

  /** For a resource that the operator has no copy of. It rejects if the cluster turns out to have it after all. */
  async allowsRemoving(kind: KindName, key: string): Promise<boolean> {
    if (this.seenToGo.has(`${kind}/${key}`)) return true;
    await this.compared();
    const heldUntil = this.missing.get(`${kind}/${key}`);
    const account = accountOf(key);
    // It may have arrived meanwhile.
    if (account === undefined ? this.resources.informers[kind].get(key) : this.isCovered(account)) return false;
    if (heldUntil === undefined) return true;
    if (account === undefined) await this.confirmAbsence(kind, key);
    return this.clock.monotonic() >= heldUntil;
  }

  /** For a resource on which the issuer and the cluster agree again. */
  forget(kind: KindName, key: string): void {
    for (const ids of [this.missing, this.seenToGo]) ids.delete(`${kind}/${key}`);
  }

  private get problem(): string | undefined {
    const now = this.clock.monotonic();
    const held = [...this.missing].filter(([, until]) => until > now);
    const [[id, until] = []] = held;
    if (id === undefined || until === undefined) return undefined;
    const lack = `the cluster lacks ${held.length} resources that the issuer has, such as ${id}, as during a restore`;
    return `${lack}; they stay in force for another ${formatDuration(until - now)}, unless "keybound delete" removes them`;
  }

  private watch(sources: readonly Source[]): void {
    // At once, and not at the next removal: by then a watch may have ended many accounts' identities, which is no gap.
    const compareAnew = () => {
      this.comparing = undefined;
      this.queue.add('everything');
    };
    for (const source of sources) source.onList(compareAnew);
  }

  // Once after each list. Another list may come while the issuer answers.
  private async compared(): Promise<void> {
    for (let comparing; comparing === undefined || comparing !== this.comparing;) {
      await (comparing = this.comparing ??=
        this.compare().catch((error: unknown) => {
          this.comparing = undefined;
          throw error;
        }));
    }
  }

  private async compare(): Promise<void> {
    const kinds = new Map<KindName, { held: number; missing: number }>();
    const ids: string[] = [];
    for await (const { kind, key } of resourcesAt(this.issuer)) {
      const counts = kinds.get(kind) ?? { held: 0, missing: 0 };
      kinds.set(kind, counts);
      counts.held++;
      if (!this.isMissing(kind, key)) continue;
      counts.missing++;
      ids.push(`${kind}/${key}`);
    }
    const until = looksIncomplete(kinds.values()) ? this.clock.monotonic() + HOLD_MS : 0;
    // A further list does not make a hold any longer.
    this.missing = new Map(ids.map((id) => [id, this.missing.get(id) ?? until]));
    if (this.problem) this.log.warn({ problem: this.problem }, 'removals are held back');
  }

  private isMissing(kind: KindName, key: string): boolean {
    const account = accountOf(key);
    if (account !== undefined) return this.isCovered(account) === false;
    const informer = this.resources.informers[kind];
    return informer.synced && !informer.get(key) && !this.seenToGo.has(`${kind}/${key}`);
  }

  private async confirmAbsence(kind: KindName, key: string): Promise<void> {
    const informer = this.resources.informers[kind];
    await informer.through(key, this.client.get(apiResourceOf(kind), nameOfKey(key)));
    if (informer.get(key)) throw new Error(`the list lacked the ${kind} ${key}, which the cluster has`);
  }
}
