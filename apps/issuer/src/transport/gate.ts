import type { Socket } from 'node:net';
import { TLSSocket, type PeerCertificate } from 'node:tls';
import { peerAddress } from '@keybound/daemon';
import { authenticatePeer, SpiffeError, X509Svid } from '@keybound/spiffe';
import { CLOCK, type Clock } from '@keybound/timing';
import { Inject, Injectable } from '@nestjs/common';
import { PeerBundles } from '../authority/peer-bundles.js';
import { RevocationIndex } from '../policy/revocation-index.js';
import { Refusal } from '../refusal.js';
import { accountOf, anonymous, type Caller } from '../request/caller.js';
import { SETTINGS, type IssuerSettings } from '../settings.js';
import { exceededLimit } from './connection-limit.js';
import { RateLimiter } from './rate-limiter.js';

/** Every request from the network passes here first: who is calling, and is there room for them? */
@Injectable()
export class Gate {
  private readonly limiter: RateLimiter;

  constructor(
    @Inject(SETTINGS) private readonly settings: IssuerSettings,
    private readonly peerBundles: PeerBundles,
    private readonly revocations: RevocationIndex,
    @Inject(CLOCK) private readonly clock: Clock,
  ) {
    this.limiter = new RateLimiter(settings.rateLimit);
  }

  identify(socket: Socket | undefined): Caller {
    const address = peerAddress(socket);
    if (!(socket instanceof TLSSocket)) return anonymous(address, 'the connection has closed');
    try {
      return this.judge(authenticatePeer(socket, this.peerBundles.current, this.clock.now()), address);
    } catch (error) {
      if (error instanceof SpiffeError && error.code === 'untrusted') {
        return {
          kind: 'anonymous',
          name: 'anonymous',
          address,
          problem: error.message,
          unverified: () => leafOf(socket),
        };
      }
      return anonymous(address, error instanceof SpiffeError ? error.message : 'the certificate cannot be read');
    }
  }

  /** For an SVID whose key the caller has proved. Throws a `SpiffeError` unless it is valid now. */
  judge(svid: X509Svid, address: string | undefined): Caller {
    const name = svid.id.toString();
    const { notAfter } = svid.verify(this.peerBundles.current, this.clock.now());
    const problem = this.revocations.revocationOf(svid);
    // It proves nothing any more, but the audit line says whose it was.
    if (problem) return { kind: 'anonymous', name, address, problem, isRevoked: true };
    return { kind: 'svid', name, address, svid, validUntil: notAfter };
  }

  admit(caller: Caller, socket: Socket | undefined): void {
    const limit = exceededLimit(socket);
    if (limit) throw new Refusal('too_many_connections', `the issuer is at its limit of ${limit}`);
    this.charge(caller, 1);
  }

  /** Counts `requests` against the caller's rate. */
  charge(caller: Caller, requests: number): void {
    if (caller.kind === 'local') return;
    if (this.limiter.take(accountOf(caller), requests, this.clock.monotonic())) return;
    throw new Refusal('rate_limited', `over the limit of ${this.settings.rateLimit} requests a second (--rate-limit)`);
  }
}

// Node gives `null` once the socket has closed.
function leafOf(socket: TLSSocket): X509Svid | undefined {
  const raw = (socket.getPeerCertificate() as Partial<PeerCertificate> | null)?.raw;
  return raw && X509Svid.parse([raw]);
}
