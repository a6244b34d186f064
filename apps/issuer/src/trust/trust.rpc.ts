import type { ServerWritableStream } from '@grpc/grpc-js';
import { encodeTrust, socketOfCall, TrustServiceService, type WatchTrustRequest } from '@keybound/protocol';
import { CLOCK, SECOND, type Cancel, type Clock } from '@keybound/timing';
import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';
import { Authority } from '../authority/authority.js';
import { PeerBundles } from '../authority/peer-bundles.js';
import { PolicyChanges } from '../policy/policy-changes.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { IssuerUrl } from '../request/issuer-url.js';
import { Database } from '../storage/database.js';
import { GrpcRouter } from '../transport/grpc-router.js';
import { Tally } from '../transport/tally.js';
import { Broadcast, type Change } from './broadcast.js';

const MAX_WATCHES_PER_CONNECTION = 2;
// A lone change leaves at once. In a burst, those within this time share a message.
const FLUSH_INTERVAL_MS = 100;
const PRE_ENCODED = { responseSerialize: (message: Buffer) => message, responseDeserialize: (bytes: Buffer) => bytes };

/** Pushes roots, token keys, revocations and changes of policy to every watcher. An idle watch costs no query and no timer. */
@Injectable()
export class TrustRpc implements OnModuleDestroy {
  private readonly broadcast: Broadcast;
  private readonly endings = new Set<() => void>();
  private readonly perConnection = new Tally<object | undefined>();
  private nextBeat: Cancel | undefined;
  private flushing: Cancel | undefined;
  private flushedAt = -Infinity;
  private closing = false;

  constructor(
    @Inject(CLOCK) private readonly clock: Clock,
    authority: Authority,
    peerBundles: PeerBundles,
    revocations: RevocationIndex,
    changes: PolicyChanges,
    issuerUrl: IssuerUrl,
    database: Database,
    router: GrpcRouter,
  ) {
    const trust = () => {
      const { bundle, tokenKeys } = authority.ring;
      return encodeTrust({ issuerUrl: issuerUrl.value, bundle, bundles: peerBundles.current, tokenKeys });
    };
    const ageMs = () => Math.round(database.ageMs);
    this.broadcast = new Broadcast({ trust, revocations, policy: changes.entries, ageMs });
    router.serverStream({ ...TrustServiceService.watchTrust, ...PRE_ENCODED }, (call) => this.watch(call));
    peerBundles.onChange(() => this.publish('trust'));
    revocations.onChange((digest) => this.publish(digest));
    changes.onChange((key) => this.publish({ policy: key }));
  }

  /** Watches never end by themselves, and would hold up a graceful shutdown. */
  onModuleDestroy(): void {
    this.closing = true;
    this.nextBeat?.();
    this.flushing?.();
    this.broadcast.flush();
    for (const end of this.endings) end();
  }

  private publish(change: Change): void {
    this.broadcast.note(change);
    const flush = () => {
      this.broadcast.flush();
      this.flushing = undefined;
      this.flushedAt = this.clock.monotonic();
    };
    const delayMs = Math.max(this.flushedAt + FLUSH_INTERVAL_MS - this.clock.monotonic(), 0);
    this.flushing ??= this.clock.after(delayMs, flush);
  }

  private beatWhileWatched(): void {
    this.nextBeat ??= this.clock.after(SECOND, () => {
      this.nextBeat = undefined;
      if (this.endings.size > 0) this.beatWhileWatched();
      this.broadcast.beat();
    });
  }

  private async watch(call: ServerWritableStream<WatchTrustRequest, Buffer>): Promise<void> {
    if (this.closing) throw new Refusal('unavailable', 'the issuer is shutting down');
    const connection = socketOfCall(call);
    if (this.perConnection.of(connection) >= MAX_WATCHES_PER_CONNECTION) {
      throw new Refusal('too_many_connections', `a connection can have ${MAX_WATCHES_PER_CONNECTION} watches`);
    }
    if (call.cancelled) return;
    const release = this.perConnection.take(connection);
    await new Promise<void>((resolve) => {
      const end = () => {
        this.endings.delete(end);
        this.broadcast.remove(call);
        release();
        resolve();
      };
      this.endings.add(end);
      this.beatWhileWatched();
      call.on('drain', () => this.broadcast.catchUp(call)).once('cancelled', end);
      this.broadcast.add(call, call.request.heartbeatSeconds ?? 0);
    });
  }
}
