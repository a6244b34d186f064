import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { digestsOfSvid, peerChainProblem } from '@keybound/protocol';
import { authenticatePeer, SpiffeError, type Authorizer, type X509Svid } from '@keybound/spiffe';
import { MINUTE } from '@keybound/timing';
import { refuseUnknownOptions } from '@keybound/verify/internal';
import { Deadline } from '../deadline.js';
import { onRootDropped } from '../dropped-root.js';
import type { Revocations } from '../revocations.js';
import type { Rotator } from '../rotator.js';

/** For the gRPC and HTTPS servers of an identity. */
export interface ServerOptions {
  /** A connection that has been in use for this long is asked to close once its requests end. Default: 15 minutes. */
  readonly maxConnectionAgeMs?: number;
  /**
   * `optional` also lets in callers without a certificate, who need a DPoP token. The authorizer cannot judge those, so
   * every route must require a token. A certificate that is presented must still be good. Default: `required`.
   */
  readonly clientCertificate?: 'required' | 'optional';
}

export interface Refusal {
  /**
   * `unauthenticated` if the peer has not proved an ID, `forbidden` if its ID is not admitted, and `unavailable` if
   * the revocations are too old to say whether it is `revoked`.
   */
  readonly code: 'unauthenticated' | 'revoked' | 'forbidden' | 'unavailable';
  readonly message: string;
}

/** A socket, or the HTTP/2 session that owns it. */
interface Connection {
  once(event: 'close', listener: () => void): unknown;
  destroy(): unknown;
}

// Time for the verifier to end a stream with a status that says why, before its connection is cut.
const LAST_WORDS_MS = 250;

/** Decides on each request, because a connection can outlive the peer's certificate and that certificate's root. */
export class PeerGate {
  /** Either way, a certificate that the handshake let through is judged by {@link refusalOf}. */
  readonly tlsOptions: { readonly requestCert: true; readonly rejectUnauthorized: boolean };
  private readonly closeAt = new WeakMap<Socket, Deadline>();
  private readonly watched = new WeakSet<Connection>();
  private readonly maxConnectionAgeMs: number;

  constructor(
    private readonly rotator: Rotator,
    private readonly revocations: Revocations,
    private readonly allow: Authorizer,
    options: ServerOptions = {},
  ) {
    const problem = peerChainProblem();
    if (problem) throw new Error(problem);
    refuseUnknownOptions(options, ['maxConnectionAgeMs', 'clientCertificate']);
    const { maxConnectionAgeMs = 15 * MINUTE, clientCertificate = 'required' } = options;
    if (typeof allow !== 'function') throw new TypeError('say who may connect, with allowIds(...) or allowAny()');
    if (!(maxConnectionAgeMs > 0)) throw new TypeError('maxConnectionAgeMs must be a positive number');
    if (!['required', 'optional'].includes(clientCertificate)) {
      throw new TypeError('clientCertificate must be "required" or "optional"');
    }
    this.tlsOptions = { requestCert: true, rejectUnauthorized: clientCertificate === 'required' };
    this.maxConnectionAgeMs = maxConnectionAgeMs;
  }

  /** Once a request has been admitted on a connection, revoking the peer or dropping its root cuts it, with whatever is running on it. */
  refusalOf(socket: Socket | undefined, connection: Connection | undefined = socket): Refusal | undefined {
    if (!(socket instanceof TLSSocket) || !connection)
      return { code: 'unauthenticated', message: 'the connection is not mutual TLS' };
    try {
      const svid = authenticatePeer(socket, this.rotator.current.bundles, this.rotator.clock.now());
      const refusal = this.revocationOf(svid);
      if (refusal) return refusal;
      // Only `true` admits: the promise from an async function would pass a test for truth.
      const admitted: unknown = this.allow(svid.id);
      if (admitted !== true) return { code: 'forbidden', message: `${svid.id} may not connect to this service` };
      if (!this.watched.has(connection)) this.watch(connection, svid);
      return undefined;
    } catch (error) {
      if (error instanceof SpiffeError) {
        if (error.code === 'no_certificate' && !this.tlsOptions.rejectUnauthorized && !socket.isSessionReused())
          return undefined;
        return { code: 'unauthenticated', message: error.message };
      }
      this.rotator.report(error);
      return { code: 'forbidden', message: 'the service could not decide whether to admit the caller' };
    }
  }

  isTooOld(socket: Socket): boolean {
    const deadline = this.closeAt.get(socket);
    if (!deadline) this.closeAt.set(socket, Deadline.in(this.rotator.clock, this.maxConnectionAgeMs));
    return deadline?.hasPassed ?? false;
  }

  private revocationOf(svid: X509Svid): Refusal | undefined {
    if (this.revocations.hasAny(digestsOfSvid(svid))) {
      return { code: 'revoked', message: `${svid.id} or this certificate of it has been revoked` };
    }
    if (!this.revocations.isStale) return undefined;
    return { code: 'unavailable', message: "this service's list of revocations is out of date; try again shortly" };
  }

  private watch(connection: Connection, svid: X509Svid): void {
    this.watched.add(connection);
    const cut = () => {
      unsubscribe();
      this.rotator.clock.after(LAST_WORDS_MS, () => connection.destroy());
    };
    const subscriptions = [
      this.revocations.onChange(() => {
        if (this.revocationOf(svid)) cut();
      }),
      onRootDropped(this.rotator, svid, cut),
    ];
    const unsubscribe = () => subscriptions.forEach((cancel) => cancel());
    connection.once('close', unsubscribe);
  }
}
