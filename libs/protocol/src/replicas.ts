import { randomInt } from 'node:crypto';
import { connectivityState, type Client } from '@grpc/grpc-js';
import { waitFor } from '@keybound/timing';

/** A connection to one address. It closes once it has been given up and its last user has left. */
export class Link {
  /** Whether the issuer has answered on it. Such a connection can die, or its replica freeze, without a sign. */
  hasAnswered = false;
  /** Whether a stream has begun on it. */
  isWatched = false;
  private users = 0;
  private isAbandoned = false;

  constructor(readonly client: Client) {}

  /** Resolves to false if the address has neither accepted nor refused the connection in that time. */
  async answersWithin(patienceMs: number, signal?: AbortSignal): Promise<boolean> {
    const deadline = performance.now() + patienceMs;
    const channel = this.client.getChannel();
    while (!signal?.aborted && performance.now() < deadline) {
      const state = channel.getConnectivityState(true);
      if (state !== connectivityState.IDLE && state !== connectivityState.CONNECTING) return true;
      await waitFor((wake) => {
        channel.watchConnectivityState(state, Date.now() + Math.ceil(deadline - performance.now()) + 1, wake);
        return () => undefined;
      }, signal);
    }
    return false;
  }

  /** Returns the way to leave. */
  enter(): () => void {
    this.users++;
    return () => {
      if (--this.users === 0 && this.isAbandoned) this.client.close();
    };
  }

  abandon(): void {
    this.isAbandoned = true;
    if (this.users === 0) this.client.close();
  }
}

/** The addresses of one issuer. A channel stays with one of them until it fails. */
export class Replicas {
  private link: Link | undefined;
  private closed = false;

  constructor(
    readonly addresses: readonly string[],
    private readonly connect: (address: string) => Client,
    /** That of the address in use, or of the next to try. */
    public position = randomInt(addresses.length),
  ) {}

  get isClosed(): boolean {
    return this.closed;
  }

  get isWatched(): boolean {
    return this.link?.isWatched ?? false;
  }

  get current(): Link {
    return (this.link ??= new Link(this.connect(this.addresses[this.position] ?? '')));
  }

  /** The next link is a new connection even to the same address, since a load balancer may give it another replica. */
  giveUp(link: Link): void {
    if (link !== this.link) return;
    this.link = undefined;
    link.abandon();
    this.position = (this.position + 1) % this.addresses.length;
  }

  close(): void {
    this.closed = true;
    this.link?.client.close();
  }
}
