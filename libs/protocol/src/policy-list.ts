import type { Cancel } from '@keybound/timing';
import type { PolicyChanges } from './generated/keybound/v1/trust.js';
import { encodeEntries, type EntryBody } from './policy-entries.js';
import { unpackDigests, type Digest } from './revocation-digests.js';
import { standingOf, UNCHANGED, type Standing } from './token-standing.js';

type Claims = Readonly<Record<string, unknown>>;

/** A process's copy of the recent changes of policy. It is part of a `RevocationList`, which feeds it. */
export class PolicyList {
  private entries = new Map<Digest, EntryBody>();
  /** What it held before a snapshot from a replica that may be behind. Until that has caught up, both count. */
  private former: Map<Digest, EntryBody> | undefined;
  private standings = new WeakMap<Claims, Standing>();
  private readonly listeners = new Set<() => void>();

  /** The answer stays the same object until the list changes. */
  standingOf(claims: Claims): Standing {
    if (this.entries.size === 0 && !this.former) return UNCHANGED;
    let standing = this.standings.get(claims);
    if (!standing) this.standings.set(claims, (standing = this.judge(claims)));
    return standing;
  }

  /** Calls `listener`, which must not throw, when the entries have changed. */
  onChange(listener: () => void): Cancel {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** @param isCurrent Whether the sender knows all that earlier senders knew. */
  accept(changes: PolicyChanges | undefined, isCurrent: boolean): void {
    const removed = changes ? unpackDigests(changes.removed) : [];
    const hadAny = this.entries.size > 0 || this.former !== undefined;
    const endsDoubt = isCurrent && this.former !== undefined;
    if (changes?.snapshot && this.entries.size > 0) {
      this.former ??= this.entries;
      this.entries = new Map();
    }
    if (isCurrent) this.former = undefined;
    for (const key of removed) this.entries.delete(key);
    for (const { key, ...body } of changes?.entries ?? []) this.entries.set(key.toString('hex') as Digest, body);
    if (!endsDoubt && !(changes && (hadAny || this.entries.size > 0))) return;
    this.standings = new WeakMap();
    for (const listener of [...this.listeners]) listener();
  }

  /** In the order of their keys, so that equal lists give equal bytes. */
  snapshot(): PolicyChanges {
    const sorted = [...(this.former ?? this.entries)].sort(([a], [b]) => (a < b ? -1 : 1));
    return { snapshot: true, entries: encodeEntries(sorted), removed: Buffer.of() };
  }

  private judge(claims: Claims): Standing {
    const standing = standingOf(claims, this.entries);
    if (!this.former) return standing;
    const { isWithdrawn, lostScopes } = standingOf(claims, this.former);
    return {
      ...standing,
      isWithdrawn: standing.isWithdrawn || isWithdrawn,
      lostScopes: [...standing.lostScopes, ...lostScopes],
    };
  }
}
