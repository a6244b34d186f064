import type { Socket } from 'node:net';
import { TLSSocket, type PeerCertificate } from 'node:tls';
import { thumbprintOf } from '@keybound/spiffe';

export interface ClientCertificate {
  readonly thumbprint: string;
  readonly notAfter: number;
  /** Absent if a proxy forwarded only the hash. */
  readonly der: Uint8Array | undefined;
}

const certificates = new WeakMap<Socket, ClientCertificate>();

/**
 * The certificate whose key the client proved on this connection, read once.
 *
 * `socket.authorized` plays no part: it is true on a resumed session that never had a certificate. Nor does the chain,
 * because the issuer vouches for this very certificate by signing its thumbprint (RFC 8705 section 6.2). A resumed
 * session gives the certificate of the handshake that began it, and only that handshake's client can resume it.
 */
export function clientCertificateOn(socket: Socket | undefined): ClientCertificate | undefined {
  if (!socket) return undefined;
  let certificate = certificates.get(socket);
  if (!certificate && (certificate = read(socket))) certificates.set(socket, certificate);
  return certificate;
}

function read(socket: Socket): ClientCertificate | undefined {
  if (!(socket instanceof TLSSocket) || mayHaveRenegotiated(socket)) return undefined;
  // Node gives `{}` for no certificate and `null` for a closed socket.
  const peer = socket.getPeerCertificate() as Partial<PeerCertificate> | null;
  const der = peer?.raw;
  return der && { thumbprint: thumbprintOf(der), notAfter: Date.parse(peer.valid_to ?? '') || 0, der };
}

// Halfway through a TLS 1.2 renegotiation, the peer's certificate has been sent but its key not yet proved. Node has no
// public sign of one; should its private count of them go away, TLS 1.2 is refused.
function mayHaveRenegotiated(socket: TLSSocket): boolean {
  const { _handle: handle } = socket as { _handle?: { handshakes?: number } | null };
  return socket.getProtocol() !== 'TLSv1.3' && handle?.handshakes !== 0;
}
