import { constants, type X509Certificate } from 'node:crypto';
import type { PeerCertificate, SecureContextOptions } from 'node:tls';
import { certificatesToPem, privateKeyToPem } from './pem.js';
import { SpiffeError } from './spiffe-error.js';
import { trustAnchorsToPem } from './trust-anchors.js';
import type { Credential } from './x509-svid.js';

export type ClientTlsOptions = Pick<SecureContextOptions, 'ca' | 'cert' | 'key' | 'minVersion'>;

/**
 * Everything that a listener's secure context needs. Always pass all of it to `setSecureContext`, which resets what
 * is left out. Resumption and renegotiation are off, so each connection proves one certificate in one full handshake.
 */
export function serverTlsOptions(credential: Credential, roots: readonly X509Certificate[]): SecureContextOptions {
  return {
    ...clientTlsOptions(credential, roots),
    secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
  };
}

/** A client's secure context. Without a credential the client is anonymous. */
export function clientTlsOptions(
  credential: Credential | undefined,
  roots: readonly X509Certificate[],
): ClientTlsOptions {
  // Given no `ca`, Node would trust the public web's roots instead.
  if (roots.length === 0) throw new SpiffeError('invalid_bundle', 'the trust bundle has no roots');
  return {
    minVersion: 'TLSv1.2',
    ca: trustAnchorsToPem(roots),
    ...(credential && { cert: certificatesToPem(credential.svid.chain), key: privateKeyToPem(credential.privateKey) }),
  };
}

/** A `checkServerIdentity` that goes by `authenticate`, which throws to refuse the server, and not by the host name. */
export function serverIdentityCheck(authenticate: (certificate: PeerCertificate) => void) {
  return (_host: string, certificate: PeerCertificate): Error | undefined => {
    try {
      authenticate(certificate);
      return undefined;
    } catch (error) {
      return error instanceof Error ? error : new Error('the server was not accepted', { cause: error });
    }
  };
}
