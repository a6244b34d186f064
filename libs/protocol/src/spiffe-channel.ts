import { isIP, type Socket } from 'node:net';
import { createSecureContext, type PeerCertificate } from 'node:tls';
import { ChannelCredentials, type ChannelOptions } from '@grpc/grpc-js';
import { serverIdentityCheck, type ClientTlsOptions } from '@keybound/spiffe';
import { WatchedCredentials } from './watched-credentials.js';

/**
 * Credentials that judge the server with `authenticate`, which throws to refuse it, in place of the host-name check.
 * grpc-js never resumes a session, so the check runs on every connection.
 * @param watch Given each connection after its handshake.
 */
export function spiffeChannelCredentials(
  tls: ClientTlsOptions,
  authenticate: (certificate: PeerCertificate) => void,
  watch?: (socket: Socket) => void,
): ChannelCredentials {
  const options = { checkServerIdentity: serverIdentityCheck(authenticate) };
  return new WatchedCredentials(ChannelCredentials.createFromSecureContext(createSecureContext(tls), options), watch);
}

/** Options for a channel that has direct connections of its own and finds a restarted server quickly. */
export function spiffeChannelOptions(address: string): ChannelOptions {
  return {
    'grpc.use_local_subchannel_pool': 1,
    // Otherwise grpc-js follows https_proxy, which fetch does not, and overlooks NO_PROXY in capitals.
    'grpc.enable_http_proxy': 0,
    'grpc.initial_reconnect_backoff_ms': 100,
    'grpc.max_reconnect_backoff_ms': 2000,
    // grpc-js would send the address as the TLS server name, which RFC 6066 section 3 forbids and Node 26 refuses.
    ...(isIP(hostOf(address)) ? { 'grpc.ssl_target_name_override': 'spiffe.invalid' } : {}),
  };
}

// The forms are those of gRPC's doc/naming.md, such as dns://resolver/host:port and ipv4:first:port,second:port.
function hostOf(target: string): string {
  const [first = ''] = target.replace(/^(?:dns|ipv4|ipv6):(?:\/\/[^/]*\/)?/, '').split(',');
  return isIP(first) ? first : first.replace(/:\d+$/, '').replace(/^\[|\]$/g, '');
}
