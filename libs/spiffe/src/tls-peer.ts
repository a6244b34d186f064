import type { DetailedPeerCertificate, PeerCertificate, TLSSocket } from 'node:tls';
import type { Authorizer } from './authorizer.js';
import type { BundleSource } from './bundle.js';
import { SpiffeError } from './spiffe-error.js';
import { MAX_CHAIN_LENGTH, X509Svid } from './x509-svid.js';

// A property and not a WeakMap, because HTTP/2 hands out a proxy in place of the socket.
const PEER = Symbol('the other end');

type Remembering = TLSSocket & { [PEER]?: X509Svid | SpiffeError };

/**
 * The SVID of the other end of a connection. Call it for every request: the certificate is parsed once, but a
 * connection can outlive both the certificate and its root.
 *
 * Two checks must agree. OpenSSL validates the path (name constraints, path length, critical extensions) against one
 * pool of all roots; `X509Svid.verify` makes sure that the root belongs to the ID's own trust domain.
 */
export function authenticatePeer(socket: TLSSocket, bundles: BundleSource, now: number): X509Svid {
  const svid = ((socket as Remembering)[PEER] ??= outcomeOf(socket));
  if (svid instanceof SpiffeError) throw svid;
  svid.verify(bundles, now);
  return svid;
}

/** The same for a client, from inside `checkServerIdentity`, which runs only once OpenSSL has accepted the path. */
export function authenticateServer(
  certificate: PeerCertificate,
  bundles: BundleSource,
  allow: Authorizer,
  now: number,
): X509Svid {
  const svid = X509Svid.parse(chainOf(certificate));
  svid.verify(bundles, now);
  if (!allow(svid.id)) throw new SpiffeError('unexpected_peer', `the server is ${svid.id}, not the one expected`);
  return svid;
}

// A refusal is remembered too, or a bad certificate would cost a parse for every request sent with it.
function outcomeOf(socket: TLSSocket): X509Svid | SpiffeError {
  try {
    return readPeer(socket);
  } catch (error) {
    if (error instanceof SpiffeError) return error;
    throw error;
  }
}

function readPeer(socket: TLSSocket): X509Svid {
  // A resumed session proves nothing anew, and reports `authorized` even if there never was a certificate.
  if (socket.isSessionReused()) throw new SpiffeError('no_certificate', 'a resumed TLS session proves no identity');
  const chain = chainOf(socket.getPeerCertificate(true));
  if (chain.length === 1 && process.versions.node.startsWith('26.8.')) {
    const message = "Node 26.8 hides a client's certificate chain from servers; use Node 26.9 or later";
    throw new SpiffeError('untrusted', message);
  }
  const svid = X509Svid.parse(chain);
  if (socket.authorized) return svid;
  const reason = String(socket.authorizationError);
  const code = reason === 'CERT_HAS_EXPIRED' ? 'expired' : 'untrusted';
  throw new SpiffeError(code, `the certificate presented for ${svid.id} was not accepted: ${reason}`);
}

// Node gives `{}` for no certificate and `null` for a closed socket, and ends a chain with a root that names itself.
function chainOf(leaf: Partial<DetailedPeerCertificate> | null): Buffer[] {
  const chain: Buffer[] = [];
  for (let link = leaf ?? undefined; link?.raw && chain.length <= MAX_CHAIN_LENGTH; link = link.issuerCertificate) {
    if (link.issuerCertificate === link && link !== leaf) break;
    chain.push(link.raw);
    if (link.issuerCertificate === link) break;
  }
  return chain;
}
