import { isDeepStrictEqual } from 'node:util';
import { degraded, Health } from '@keybound/daemon';
import type { Digest, EntryBody, PolicyEntries } from '@keybound/protocol';
import type { Resource } from '@keybound/resources';
import { CLOCK, SECOND, type Cancel, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import type { PolicyNoteRow } from '../storage/policy-note-table.js';
import { SettledTime } from '../storage/settled-time.js';
import { Audiences } from './audiences.js';
import { decideEntries, type Decided } from './decide-entries.js';
import { departureOf, isOfRules, textOf, type Note } from './policy-notes.js';
import { ResourceIndex } from './resource-index.js';

/** The notes on one service's rules, one party or one alias, and what the feed says because of them. */
interface Topic {
  readonly notes: Map<string, PolicyNoteRow>;
  readonly namespace: string;
  published?: Decided;
}

// Moving a rule from one resource to another can take two commits, in either order. No call should fail between them.
export const HOLD_MS = 250;
/** Entries, rules, scopes and subjects for one namespace's services, so that none can flood every verifier. */
export const MAX_SIZE_PER_NAMESPACE = 100_000;
const SWEEP_MS = 10 * SECOND;

/** Keeps the feed's entries for the changes of policy that tokens have not outlived yet. */
@Injectable()
export class PolicyChanges implements OnModuleDestroy {
  private readonly published = new Map<Digest, EntryBody>();
  private readonly topics = new Map<string, Topic>();
  /** Topics to decide again at once, and those that are held until a time on the monotonic clock. */
  private readonly due = new Set<string>();
  private readonly held = new Map<string, number>();
  private readonly sizes = new Map<string, number>();
  private readonly overfull = new Set<string>();
  private readonly listeners: ((key: Digest) => void)[] = [];
  private next: { readonly at: number; readonly cancel: Cancel } | undefined;
  private sweptAt = -Infinity;
  private isClosed = false;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    @Inject(CLOCK) private readonly clock: Clock,
    private readonly index: ResourceIndex,
    private readonly audiences: Audiences,
    private readonly time: SettledTime,
    health: Health,
  ) {
    index.follow('AccessPolicy', (...versions) => {
      for (const policy of versions) if (policy) this.touch(index.subjectOf(policy));
    });
    for (const kind of ['WorkloadIdentity', 'OAuthClient', 'FederatedTrustDomain', 'AudienceAlias'] as const) {
      index.follow(kind, (_, after) => {
        const note = this.topics.size > 0 ? departureOf(after as Resource | undefined, index) : undefined;
        if (note) this.touch(topicOf(note));
      });
    }
    health.add('policy', () => degraded(this.problem));
  }

  get entries(): PolicyEntries {
    return this.published;
  }

  /** Calls `listener` with the key of each entry that comes, changes or goes. */
  onChange(listener: (key: Digest) => void): void {
    this.listeners.push(listener);
  }

  notedAt(service: string): number {
    return this.topics.get(service)?.notes.size ?? 0;
  }

  /** Takes the notes of commits, in the same turn as the index takes their resources. */
  add(notes: readonly PolicyNoteRow[]): void {
    if (this.settings.policyChanges === 'at-expiry') return;
    for (const note of notes) {
      const name = topicOf(note);
      const topic = this.topics.get(name) ?? { notes: new Map(), namespace: note.service.split('/')[4] ?? '' };
      this.topics.set(name, topic);
      topic.notes.set(note.id, note);
      if (note.kind !== 'widened' && !this.held.has(name)) this.held.set(name, this.clock.monotonic() + HOLD_MS);
      this.touch(name);
    }
  }

  /** For the start, since the first verifier to connect must not be told that nothing has changed. */
  publishAll(): void {
    this.publish(Infinity);
  }

  onModuleDestroy(): void {
    this.isClosed = true;
    this.next?.cancel();
  }

  private get problem(): string | undefined {
    const [service] = this.overfull;
    if (service === undefined) return undefined;
    const advice = `a namespace has room for ${MAX_SIZE_PER_NAMESPACE} rules, scopes and subjects, so make its policies smaller`;
    return `${service} refuses every caller, as its rules were narrowed and what is left does not fit in the feed; ${advice}`;
  }

  private touch(name: string): void {
    if (!this.topics.has(name)) return;
    this.due.add(name);
    this.wakeAt(this.clock.monotonic());
  }

  private wakeAt(at: number): void {
    if (this.isClosed || at >= (this.next?.at ?? Infinity)) return;
    this.next?.cancel();
    const cancel = this.clock.after(Math.max(at - this.clock.monotonic(), 0), () => {
      this.next = undefined;
      this.publish(this.clock.monotonic());
    });
    this.next = { at, cancel };
  }

  private publish(until: number): void {
    const now = this.clock.monotonic();
    if (now - this.sweptAt >= SWEEP_MS) this.sweep(now);
    for (const [name, at] of this.held) {
      if (at > until) break;
      this.held.delete(name);
      this.due.add(name);
    }
    for (const name of this.due) if (!this.held.has(name)) this.decide(name);
    this.due.clear();
    const [heldUntil = Infinity] = this.held.values();
    if (this.topics.size > 0) this.wakeAt(Math.min(heldUntil, this.sweptAt + SWEEP_MS));
  }

  // By settled time: a moment's leap of the wall clock would give every old token its access back.
  private sweep(now: number): void {
    const { settled } = this.time.read();
    this.sweptAt = now;
    for (const [name, { notes }] of this.topics) {
      for (const { id, expiresAt } of notes.values()) if (expiresAt <= settled && notes.delete(id)) this.due.add(name);
    }
    for (const name of this.overfull) this.due.add(name);
  }

  private decide(name: string): void {
    const topic = this.topics.get(name);
    if (!topic) return;
    const { notes, namespace, published: before } = topic;
    const others = (this.sizes.get(namespace) ?? 0) - (before?.size ?? 0);
    const snapshot = { index: this.index, audiences: this.audiences, room: MAX_SIZE_PER_NAMESPACE - others };
    const { entries, size, isOverfull } = (topic.published = decideEntries([...notes.values()], snapshot));
    if (others + size > 0) this.sizes.set(namespace, others + size);
    else this.sizes.delete(namespace);
    if (isOverfull) this.overfull.add(name);
    else this.overfull.delete(name);
    if (notes.size === 0) this.topics.delete(name);
    for (const key of new Set([...(before?.entries.keys() ?? []), ...entries.keys()])) this.set(key, entries.get(key));
  }

  private set(key: Digest, body: EntryBody | undefined): void {
    if (isDeepStrictEqual(body, this.published.get(key))) return;
    if (body) this.published.set(key, body);
    else this.published.delete(key);
    for (const listener of this.listeners) listener(key);
  }
}

function topicOf(note: Note): string {
  return isOfRules(note) ? note.service : textOf(note);
}
