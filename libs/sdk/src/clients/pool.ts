import type { Socket } from 'node:net';
import type { PeerCertificate } from 'node:tls';
import { MINUTE, type Cancel } from '@keybound/timing';
import { Deadline } from '../deadline.js';
import type { Generation } from '../generation.js';
import type { Rotator } from '../rotator.js';
import type { ServerCheck } from './server-check.js';

/** What a transport must do with every new connection. */
interface ConnectionHooks {
  /** During the handshake. It throws to refuse the server. */
  readonly authenticate: (certificate: PeerCertificate) => void;
  /** After the handshake. */
  readonly watch: (socket: Socket) => void;
}

/** How one protocol makes and ends connections. */
export interface Transport<Connections> {
  open(generation: Generation, hooks: ConnectionHooks): Connections;
  /** Called once, when the pool has been retired and nobody holds it. */
  close(connections: Connections): void;
}

// Below the servers' own limit, so that between two SDKs it is the client that ends a connection, which cannot race.
const MAX_AGE_MS = 10 * MINUTE;

/**
 * One generation's connections to one audience. The pool is retired when the generation is replaced or a server's
 * certificate expires. From then on it takes no new calls, and closes after the last one that it has.
 */
export class Pool<Connections> {
  readonly generation: Generation;
  readonly connections: Connections;
  private holders = 0;
  private retired = false;
  private retireAt: Deadline | undefined;
  private cancelTimer: Cancel | undefined;
  private readonly unsubscribe: Cancel;

  constructor(
    private readonly rotator: Rotator,
    server: ServerCheck,
    private readonly transport: Transport<Connections>,
    private readonly onRetired?: () => void,
  ) {
    this.generation = rotator.current;
    this.connections = transport.open(this.generation, {
      authenticate: (certificate) => this.retireIn(server.authenticate(certificate) - rotator.clock.now()),
      watch: (socket) => server.watch(socket),
    });
    this.unsubscribe = rotator.onChange(() => this.retire());
    this.retireIn(MAX_AGE_MS);
  }

  /** Asks the clock, because the timer is late after the machine has been suspended. */
  takesCalls(): boolean {
    if (this.retireAt?.hasPassed) this.retire();
    return !this.retired;
  }

  /** Keeps the connections open until the returned function is called, which must happen exactly once. */
  hold(): () => void {
    this.holders++;
    return () => {
      this.holders--;
      this.closeIfDrained();
    };
  }

  retire(): void {
    if (this.retired) return;
    this.retired = true;
    this.unsubscribe();
    this.cancelTimer?.();
    this.onRetired?.();
    this.closeIfDrained();
  }

  private retireIn(delayMs: number): void {
    if (this.retired || delayMs >= (this.retireAt?.leftMs ?? Infinity)) return;
    this.retireAt = Deadline.in(this.rotator.clock, delayMs);
    this.cancelTimer?.();
    this.cancelTimer = this.retireAt.onPass(() => this.retire());
  }

  private closeIfDrained(): void {
    if (this.retired && this.holders === 0) this.transport.close(this.connections);
  }
}
