import {
  defaulted,
  optional,
  repeated,
  required,
  requireFor,
  toggle,
  UsageError,
  value,
  type Address,
  type SettingsOf,
  type ValueType,
} from '@keybound/daemon/settings';

/** The path of a Unix socket, or an address at which to serve mutual TLS. */
export type Endpoint = string | Address;

const endpoint: ValueType<Endpoint> = {
  placeholder: 'unix:PATH|HOST:PORT',
  parse: (text) => (text.startsWith('unix:') ? value.socketPath : value.address).parse(text),
};

export const authzSettings = {
  audience: required(value.text('SPIFFE_ID'), 'the service behind the proxy; a token for any other is refused'),
  issuer: optional(value.text('HOST:PORT'), "the issuer's gRPC listener, or a list of replicas (default: the pod's)"),
  trustBundle: optional(value.file, "the roots by which to recognise the issuer (default: the pod's)"),
  maxFeedAge: optional(value.duration('3s', '1d'), 'refuse requests once the list of revocations is this old'),
  stateDir: optional(
    value.directory,
    "where to keep the issuer's keys and revocations, so that a restart does not need the issuer",
  ),

  envoyListen: optional(endpoint, "where to serve Envoy's ext_authz gRPC API"),
  nginxListen: optional(endpoint, "where to serve nginx's auth_request"),
  opsListen: defaulted(value.address, '127.0.0.1:9092', 'address of /healthz, /readyz and /metrics'),
  proxyId: repeated(value.idPattern, 'a proxy that may connect to a HOST:PORT, with its SVID'),
  svidDir: optional(value.directory, 'for a HOST:PORT, a folder in which an SVID to serve with is kept fresh'),
  tokenFile: optional(value.file, "or a token with which to obtain one (default: the pod's)"),

  dpop: toggle('accept DPoP tokens too'),
  dpopOrigin: repeated(value.text('URL'), 'where clients reach the proxy, such as https://api.example.org'),
  dpopNonceSecretFile: optional(value.file, 'require nonces, made with this secret; the same on every replica'),
  redisUrl: optional(value.redisUrl, "where replicas record used DPoP proofs (default: this process's memory)"),

  outsideIssuer: repeated(value.text('URL'), "accept another authorization server's bound tokens too"),
  outsideAudience: optional(value.text('AUDIENCE'), 'what those tokens must have in "aud" (default: --audience)'),
  outsideCaFile: optional(value.file, "CAs for those servers' HTTPS, in place of the public ones"),
  logLevel: defaulted(value.logLevel, 'info', 'least severity to log'),
};

export type AuthzSettings = SettingsOf<typeof authzSettings>;

export function servesTls({ envoyListen, nginxListen }: AuthzSettings): boolean {
  return typeof envoyListen === 'object' || typeof nginxListen === 'object';
}

/** Refuses settings that are each valid but cannot work together. */
export function checkSettings(settings: AuthzSettings): void {
  if (settings.envoyListen === undefined && settings.nginxListen === undefined) {
    throw new UsageError('give --envoy-listen or --nginx-listen, such as unix:authz.sock');
  }
  if (servesTls(settings) && settings.proxyId.length === 0) {
    throw new UsageError('a HOST:PORT serves mutual TLS, and needs --proxy-id; beside the proxy, use unix:PATH');
  }
  if (!servesTls(settings) && settings.proxyId.length > 0) {
    throw new UsageError("--proxy-id is for a HOST:PORT; a Unix socket's permissions say who may connect to it");
  }
  requireFor(settings, 'dpop', ['dpopOrigin', 'dpopNonceSecretFile', 'redisUrl']);
  requireFor(settings, 'outsideIssuer', ['outsideAudience', 'outsideCaFile']);
}
