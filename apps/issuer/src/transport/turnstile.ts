import type { Socket } from 'node:net';
import type { Server, TLSSocket } from 'node:tls';
import { peerAddress } from '@keybound/daemon';
import { Tally } from './tally.js';

export interface TurnstileLimits {
  /** Handshakes under way at once. */
  readonly places: number;
  /** After this long a handshake goes on without its place, so that silent clients cannot keep the others out. */
  readonly placeMs: number;
  readonly waiting: number;
  /** So that no one address can fill the queue. */
  readonly waitingPerAddress: number;
}

// Even if no client ever answers, this starts about as many handshakes a second as a core can finish. The last in the
// queue waits up to four seconds, of the ten that a client allows for its call.
const LIMITS: TurnstileLimits = { places: 64, placeMs: 500, waiting: 512, waitingPerAddress: 256 };

/**
 * Has a TLS server make a few handshakes at a time. Thousands that share the processor would all end after their clients
 * have given up, and hold up tokens and health checks meanwhile. A connection that finds the queue full is reset before
 * it has cost anything, which to a client is an issuer that is unavailable: it can safely try again.
 */
export function addTurnstile(server: Server, onShed: (address: string | undefined) => void, limits = LIMITS): void {
  const listeners = server.listeners('connection') as ((this: Server, socket: Socket) => void)[];
  const waiting = new Map<Socket, () => void>();
  const byAddress = new Tally<string | undefined>();
  const places = new Map<string, NodeJS.Timeout>();

  const leave = (peer: string) => {
    clearTimeout(places.get(peer));
    places.delete(peer);
    admit();
  };
  const admit = () => {
    for (const [socket, release] of waiting) {
      if (places.size >= limits.places) return;
      waiting.delete(socket);
      release();
      if (socket.destroyed) continue;
      const peer = peerOf(socket);
      places.set(peer, setTimeout(leave, limits.placeMs, peer).unref());
      socket.once('close', () => leave(peer));
      for (const listener of listeners) listener.call(server, socket);
    }
  };

  server.removeAllListeners('connection').on('connection', (socket: Socket) => {
    socket.on('error', () => undefined);
    if (waiting.size < limits.waiting && byAddress.of(socket.remoteAddress) < limits.waitingPerAddress) {
      waiting.set(socket, byAddress.take(socket.remoteAddress));
      admit();
    } else {
      onShed(peerAddress(socket));
      socket.resetAndDestroy();
    }
  });
  server.on('secureConnection', (socket: TLSSocket) => leave(peerOf(socket)));
}

// Node has no public link from a TLS socket to the one that it wraps.
function peerOf({ remoteAddress, remotePort }: Socket): string {
  return `${remoteAddress ?? ''} ${remotePort ?? ''}`;
}
