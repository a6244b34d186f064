import { encodeEntries, packDigests, WatchTrustResponse, type Digest, type PolicyEntries } from '@keybound/protocol';
import type { RevocationIndex } from '../policy/revocation-index.js';

/** The part of a server stream that a broadcast needs. */
export interface Reader {
  readonly writableNeedDrain: boolean;
  write(message: Buffer): unknown;
}

interface Source {
  readonly trust: () => WatchTrustResponse['trust'];
  readonly revocations: Pick<RevocationIndex, 'digests' | 'has'>;
  readonly policy: PolicyEntries;
  /** How long ago the issuer last knew that it had every change. */
  readonly ageMs: () => number;
}

/** The digest of a revocation, the key of a policy entry, or anything in the trust. */
export type Change = Digest | { readonly policy: Digest } | 'trust';

interface Position {
  readonly heartbeatSeconds: number;
  /** The numbers of the last change, and of the last change of trust, that the reader has been sent. */
  version?: number;
  trustVersion?: number;
}

/**
 * Keeps any number of readers up to date. Each message is encoded once for all of them, and nothing is queued for one
 * that is not reading: it skips to a snapshot when it reads again.
 */
export class Broadcast {
  private readonly readers = new Map<Reader, Position>();
  private readonly changed = new Set<Digest>();
  private readonly changedPolicy = new Set<Digest>();
  private hasTrustChanged = false;
  private version = 0;
  private trustVersion = 0;
  private seconds = 0;
  private readonly snapshots = new Map<'with trust' | 'without trust', Buffer>();

  constructor(private readonly source: Source) {}

  add(reader: Reader, heartbeatSeconds: number): void {
    this.readers.set(reader, { heartbeatSeconds });
    this.catchUp(reader);
  }

  remove(reader: Reader): void {
    this.readers.delete(reader);
  }

  /** Notes a change, for the next {@link flush}. */
  note(change: Change): void {
    this.snapshots.clear();
    // So nothing is asked of the source while the issuer is still starting.
    if (this.readers.size === 0) return;
    if (change === 'trust') this.hasTrustChanged = true;
    else if (typeof change === 'string') this.changed.add(change);
    else this.changedPolicy.add(change.policy);
  }

  flush(): void {
    if (!this.hasTrustChanged && this.changed.size + this.changedPolicy.size === 0) return;
    const { revocations, trust } = this.source;
    const added = packDigests([...this.changed].filter((digest) => revocations.has(digest)));
    const removed = packDigests([...this.changed].filter((digest) => !revocations.has(digest)));
    const delta = encode({
      trust: this.hasTrustChanged ? trust() : undefined,
      revocations: this.changed.size > 0 ? { snapshot: false, added, removed } : undefined,
      policy: this.changedPolicy.size > 0 ? this.policyDelta() : undefined,
      ageMs: this.source.ageMs(),
    });
    const previous = this.version++;
    if (this.hasTrustChanged) this.trustVersion = this.version;
    this.hasTrustChanged = false;
    this.changed.clear();
    this.changedPolicy.clear();
    for (const [reader, position] of this.readers) {
      if (position.version === previous) this.send(reader, position, delta);
    }
  }

  /** Call it once a second. */
  beat(): void {
    // A heartbeat vouches for all that came before it.
    this.flush();
    this.seconds++;
    const heartbeat = this.age();
    for (const [reader, position] of this.readers) {
      const isDue = position.heartbeatSeconds > 0 && this.seconds % position.heartbeatSeconds === 0;
      if (isDue && position.version === this.version) this.send(reader, position, heartbeat);
    }
  }

  /** For a reader that is new, or is reading again. */
  catchUp(reader: Reader): void {
    const position = this.readers.get(reader);
    if (!position || position.version === this.version) return;
    const snapshot = this.snapshot(position.trustVersion === this.trustVersion ? 'without trust' : 'with trust');
    // Two encoded protobuf messages, end to end, read as one with the fields of both.
    this.send(reader, position, Buffer.concat([snapshot, this.age()]));
  }

  private send(reader: Reader, position: Position, message: Buffer): void {
    if (reader.writableNeedDrain) return;
    position.version = this.version;
    position.trustVersion = this.trustVersion;
    reader.write(message);
  }

  private snapshot(kind: 'with trust' | 'without trust'): Buffer {
    let snapshot = this.snapshots.get(kind);
    if (!snapshot) {
      const revocations = { snapshot: true, added: packDigests(this.source.revocations.digests), removed: Buffer.of() };
      const policy = { snapshot: true, entries: encodeEntries(this.source.policy), removed: Buffer.of() };
      snapshot = encode({
        trust: kind === 'with trust' ? this.source.trust() : undefined,
        revocations,
        policy,
        ageMs: 0,
      });
      this.snapshots.set(kind, snapshot);
    }
    return snapshot;
  }

  private policyDelta(): WatchTrustResponse['policy'] {
    const { policy } = this.source;
    const keys = [...this.changedPolicy];
    const present = keys.flatMap((key) => {
      const body = policy.get(key);
      return body ? [[key, body] as const] : [];
    });
    return {
      snapshot: false,
      entries: encodeEntries(present),
      removed: packDigests(keys.filter((key) => !policy.has(key))),
    };
  }

  private age(): Buffer {
    return encode({ trust: undefined, revocations: undefined, policy: undefined, ageMs: this.source.ageMs() });
  }
}

function encode(message: WatchTrustResponse): Buffer {
  return Buffer.from(WatchTrustResponse.encode(message).finish());
}
