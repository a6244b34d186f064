import type { Socket } from 'node:net';
import { TLSSocket, type PeerCertificate } from 'node:tls';
import { digestsOfSvid } from '@keybound/protocol';
import {
  allowAny,
  authenticatePeer,
  authenticateServer,
  SpiffeError,
  type SpiffeId,
  type X509Svid,
} from '@keybound/spiffe';
import { asError } from '@keybound/verify/internal';
import { onRootDropped } from '../dropped-root.js';
import type { Revocations } from '../revocations.js';
import type { Rotator } from '../rotator.js';

/** Decides whether a server is the one that was asked for, when it connects and for as long as it stays connected. */
export class ServerCheck {
  constructor(
    private readonly rotator: Rotator,
    private readonly revocations: Revocations,
    private readonly audience: SpiffeId,
  ) {}

  /** Throws to refuse the server. Otherwise it returns the time until which the certificate is good. */
  authenticate(certificate: PeerCertificate): number {
    // The newest roots, not a generation's: a pool that is draining must not accept a root that has been withdrawn.
    const { bundles } = this.rotator.current;
    const now = this.rotator.clock.now();
    const server = authenticateServer(certificate, bundles, allowAny(), now);
    if (!server.id.equals(this.audience)) {
      throw new SpiffeError(
        'unexpected_peer',
        `the server is ${server.id}, but the audience asked for is ${this.audience}`,
      );
    }
    if (this.revocations.hasAny(digestsOfSvid(server))) throw this.revoked();
    return server.verify(bundles, now).notAfter;
  }

  /**
   * Cuts an authenticated connection if its server is revoked, or its root is dropped. Those to the audience's other
   * servers carry on.
   */
  watch(socket: Socket): void {
    if (socket.destroyed || !(socket instanceof TLSSocket)) return;
    let server: X509Svid;
    try {
      server = authenticatePeer(socket, this.rotator.current.bundles, this.rotator.clock.now());
    } catch (error) {
      // The roots can have changed since the handshake.
      socket.destroy(asError(error));
      return;
    }
    const review = () => {
      if (this.revocations.hasAny(digestsOfSvid(server))) socket.destroy(this.revoked());
    };
    const cut = () => socket.destroy(new SpiffeError('untrusted', `the root of ${this.audience} has been withdrawn`));
    socket.once('close', this.revocations.onChange(review)).once('close', onRootDropped(this.rotator, server, cut));
    review();
  }

  private revoked(): SpiffeError {
    return new SpiffeError('revoked', `${this.audience} or this server's certificate has been revoked`);
  }
}
