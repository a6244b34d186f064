import { randomInt } from 'node:crypto';
import type { Metadata, MethodDefinition } from '@grpc/grpc-js';
import type { Credential, TrustDomain } from '@keybound/spiffe';
import { HOUR, MINUTE, SECOND, systemClock, type Cancel, type Clock } from '@keybound/timing';
import { TrustServiceService, type WatchTrustRequest, type WatchTrustResponse } from './generated/keybound/v1/trust.js';
import { splitAddresses } from './issuer-addresses.js';
import { IssuerChannel } from './issuer-channel.js';
import { IssuerError } from './issuer-error.js';
import { MovableWatch, type OpenWatch } from './movable-watch.js';
import { droppedRoots, type Roots } from './roots.js';

/** How to recognise an issuer at this moment. */
export interface IssuerTrust {
  readonly issuerRoots: Roots;
  readonly issuerDomain: TrustDomain | undefined;
}

/** The channel that presents one certificate, or none. */
interface Shared {
  readonly credential: Credential | undefined;
  readonly channel: IssuerChannel;
  /** Its connection may rest on any of these. */
  roots: Roots;
  users: number;
  cancelClosing?: Cancel;
}

// Long enough for the connection that fetched a new certificate's tokens to become the kept one.
const LINGER_MS = 200;
// The issuer judges these once, at the handshake, so only a new connection can get another answer.
const OF_THE_CONNECTION = ['unauthenticated', 'too_many_connections'];
const RETURN_MS = 10 * SECOND;
const SPREAD = { soonestMs: MINUTE, latestMs: 4 * HOUR };

/**
 * A workload's one connection to an issuer, for the feed and for requests. It presents the current certificate. A request
 * with any other certificate gets a connection that closes when it falls idle.
 */
export class IssuerConnection {
  private readonly channels = new Map<Credential | undefined, Shared>();
  private credential: Credential | undefined;
  /** Of the addresses, the one that this workload prefers, and the one that answered last. */
  private readonly home: number;
  private position: number;
  private feed:
    | { readonly watch: MovableWatch; readonly request: WatchTrustRequest; isMoving: boolean; wasRefused: boolean }
    | undefined;
  private failedAt = -Infinity;
  private cancelReview: Cancel | undefined;
  private isClosed = false;

  constructor(
    private readonly address: string,
    private readonly trust: IssuerTrust,
    private readonly clock: Clock = systemClock,
  ) {
    this.position = this.home = randomInt(splitAddresses(address).length);
  }

  get issuerDomain(): TrustDomain | undefined {
    return this.trust.issuerDomain;
  }

  /** Makes the connection with this certificate the kept one, and moves the feed there. */
  present(credential: Credential): void {
    if (credential === this.credential) return;
    const before = this.channels.get(this.credential);
    this.credential = credential;
    if (before) this.closeWhenIdle(before);
    this.gather();
  }

  /** @param credential What to present over mTLS, if anything. */
  async call<Request, Response>(
    credential: Credential | undefined,
    method: MethodDefinition<Request, Response>,
    request: NoInfer<Request>,
    metadata?: () => Promise<Metadata>,
  ): Promise<Response> {
    const shared = this.sharedFor(credential);
    const leave = this.enter(shared);
    try {
      const response = await shared.channel.call(method, request, undefined, metadata);
      this.position = shared.channel.position;
      if (this.isKept(shared)) this.gather();
      return response;
    } catch (error) {
      if (error instanceof IssuerError && OF_THE_CONNECTION.includes(error.code)) this.retire(shared);
      throw error;
    } finally {
      leave();
    }
  }

  /** The feed, until its connection fails or `signal` aborts. It follows the kept connection from one to the next. */
  async *watch(request: WatchTrustRequest, signal: AbortSignal): AsyncGenerator<WatchTrustResponse> {
    const watch = new MovableWatch(signal);
    const first = this.sharedFor(this.credential);
    try {
      for await (const message of watch.messages(this.watchOn(first, request))) {
        if (!this.feed) {
          this.feed = { watch, request, isMoving: false, wasRefused: false };
          this.position = first.channel.position;
          this.planReview();
          this.gather();
        }
        yield message;
      }
    } finally {
      this.feed = undefined;
      this.cancelReview?.();
      this.failedAt = this.clock.monotonic();
    }
  }

  /** Requests that have reached the issuer still finish. A later one gets a connection that is not kept. */
  close(): void {
    this.isClosed = true;
    this.cancelReview?.();
    for (const { channel } of this.channels.values()) channel.close();
    this.channels.clear();
  }

  private get isGathered(): boolean {
    return this.channels.get(this.credential)?.channel.isWatched ?? false;
  }

  /**
   * Brings the feed to the connection that requests take, if they have left it for another certificate or replica. Once
   * that has failed it waits for the next review, or every request would cost a snapshot.
   */
  private gather(): void {
    if (this.feed && !this.feed.wasRefused && !this.isGathered)
      void this.moveFeed(() => this.sharedFor(this.credential));
  }

  /** @param target It can throw, as for a domain that is no longer federated, and then the feed stays. */
  private async moveFeed(target: () => Shared, attempts?: number): Promise<void> {
    const { feed, credential } = this;
    if (!feed || feed.isMoving || this.isClosed) return;
    let shared: Shared | undefined;
    feed.isMoving = true;
    const hasMoved = await feed.watch.moveTo((signal) =>
      this.watchOn((shared = target()), feed.request, attempts)(signal),
    );
    feed.isMoving = false;
    if (feed !== this.feed) return;
    feed.wasRefused = !hasMoved && !this.isGathered;
    if (hasMoved && shared) {
      this.position = shared.channel.position;
      if (credential === this.credential) this.keep(shared);
    }
    this.planReview();
    if (credential !== this.credential) this.gather();
  }

  // After a failure every workload is at the replicas that were left. With a list of addresses, each returns to the one
  // that it chose. One address can stand for many, and then a new connection now and then is all that can spread them.
  private planReview(): void {
    const sinceFailureMs = this.address.includes(',') ? Infinity : this.clock.monotonic() - this.failedAt;
    const spreadMs = Math.min(Math.max(3 * sinceFailureMs, SPREAD.soonestMs), SPREAD.latestMs);
    const delayMs = this.isGathered && this.position === this.home ? spreadMs : RETURN_MS;
    this.cancelReview?.();
    this.cancelReview = this.clock.after((delayMs * (1 + Math.random())) / 2, () => {
      if (this.isGathered) void this.moveFeed(() => this.open(this.credential, this.home), 1);
      else void this.moveFeed(() => this.sharedFor(this.credential));
    });
  }

  private watchOn(shared: Shared, request: WatchTrustRequest, attempts?: number): OpenWatch {
    const enter = () => this.enter(shared);
    return async function* (signal) {
      const leave = enter();
      try {
        yield* shared.channel.stream(TrustServiceService.watchTrust, request, signal, attempts);
      } finally {
        leave();
      }
    };
  }

  private sharedFor(credential: Credential | undefined): Shared {
    const roots = this.trust.issuerRoots;
    const known = this.channels.get(credential);
    if (!known || droppedRoots(known.roots, roots).length > 0) return this.keep(this.open(credential, this.position));
    known.roots = roots;
    return known;
  }

  private open(credential: Credential | undefined, position: number): Shared {
    const { address, trust } = this;
    const endpoint = {
      address,
      credential,
      position,
      get roots() {
        return trust.issuerRoots;
      },
      get trustDomain() {
        return trust.issuerDomain;
      },
    };
    return { credential, channel: IssuerChannel.remote(endpoint, { isKept: true }), roots: endpoint.roots, users: 0 };
  }

  private keep(shared: Shared): Shared {
    const before = this.channels.get(shared.credential);
    this.channels.set(shared.credential, shared);
    if (before) this.closeWhenIdle(before);
    return shared;
  }

  private retire(shared: Shared): void {
    if (this.channels.get(shared.credential) === shared) this.channels.delete(shared.credential);
  }

  private isKept(shared: Shared): boolean {
    return !this.isClosed && this.channels.get(this.credential) === shared;
  }

  /** Returns the way to leave. */
  private enter(shared: Shared): () => void {
    shared.users++;
    return () => {
      shared.users--;
      this.closeWhenIdle(shared);
    };
  }

  private closeWhenIdle(shared: Shared): void {
    if (shared.users > 0 || this.isKept(shared)) return;
    shared.cancelClosing?.();
    shared.cancelClosing = this.clock.after(LINGER_MS, () => {
      if (shared.users > 0 || this.isKept(shared)) return;
      this.retire(shared);
      shared.channel.close();
    });
  }
}
