import {
  defaulted,
  flagOf,
  optional,
  repeated,
  required,
  requireTogether,
  toggle,
  UsageError,
  value,
  type SettingsOf,
} from '@keybound/daemon/settings';
import { authoritySettings, checkAuthoritySettings } from './authority/settings.js';
import { dpopSettings } from './dpop/settings.js';
import { checkLoginSettings, loginSettings } from './login/settings.js';
import { dnsGrant, hostName } from './policy/dns-grants.js';
import { checkStorageSettings, storageSettings } from './storage/settings.js';
import { checkProxySettings, proxySettings } from './transport/proxy-settings.js';

export const issuerSettings = {
  dataDir: required(value.directory, 'folder for the database, bundle.pem and the admin socket'),
  trustDomain: required(value.trustDomain, 'the trust domain of every ID, such as example.org'),
  ...storageSettings,

  grpcListen: defaulted(value.address, '127.0.0.1:8081', 'address of the gRPC API'),
  httpsListen: defaulted(value.address, '127.0.0.1:8443', 'address of the OAuth and bundle endpoints'),
  opsListen: defaulted(value.address, '127.0.0.1:9090', 'address of /healthz, /readyz and /metrics'),
  issuerUrl: optional(value.httpsOrigin, 'the "iss" of tokens (default: https://localhost:<https port>)'),
  serverName: repeated(hostName, "a further DNS name or IP address for the issuer's certificate"),
  httpsCertFile: optional(value.file, "a web certificate chain to serve HTTPS with, in place of the issuer's SVID"),
  httpsKeyFile: optional(value.file, 'the key of --https-cert-file'),
  ...proxySettings,

  encryptionKeyFile: optional(
    value.file,
    'the secret that encrypts stored keys; or put the secret in KEYBOUND_ENCRYPTION_KEY (default: generated in --data-dir)',
  ),
  adminId: repeated(value.spiffeId, 'a workload that may administer the issuer over mTLS'),
  allowDnsName: repeated(dnsGrant, 'a name, or *.suffix, that workloads may have besides those of their namespace'),
  clusterDomain: defaulted(hostName, 'cluster.local', "the suffix after .svc in a namespace's own DNS names"),

  kubernetes: toggle("accept service-account tokens, checking them with this pod's own cluster"),
  kubeconfig: optional(value.file, 'the same, with the cluster that this file names'),
  operatorServiceAccount: optional(value.namespacedName, "the service account that gets the operator's ID and powers"),
  bundleConfigMap: optional(value.namespacedName, 'a ConfigMap in which to keep the roots, as ca.crt'),
  encryptionKeySecret: optional(
    value.namespacedName,
    'a Secret for the secret that encrypts stored keys, generated at first start',
  ),

  ...authoritySettings,
  svidTtl: defaulted(value.duration('5s', '365d'), '1h', 'lifetime of an SVID whose WorkloadIdentity gives none'),
  maxSvidTtl: defaulted(value.duration('5s', '365d'), '1d', 'longest lifetime that a WorkloadIdentity may ask for'),
  tokenTtl: defaulted(value.duration('5s', '1d'), '5m', 'lifetime of a token whose AccessPolicy gives none'),
  maxTokenTtl: defaulted(value.duration('5s', '1d'), '1h', 'longest lifetime that an AccessPolicy may ask for'),
  policyChanges: defaulted(
    value.oneOf('at-once', 'at-expiry'),
    'at-once',
    'when a change of policy reaches the tokens that have been issued',
  ),
  ...dpopSettings,
  ...loginSettings,

  maxBodyBytes: defaulted(value.integer(256), '65536', 'largest HTTPS request body'),
  maxMessageBytes: defaulted(
    value.integer(1024),
    '4194304',
    'largest gRPC request from an administrator or the operator; others get less',
  ),
  maxBatchSize: defaulted(value.integer(1), '1000', 'most SVIDs in one batch'),
  maxConnections: defaulted(value.integer(1), '20000', 'most open connections on each of gRPC and HTTPS'),
  maxConnectionsPerAddress: defaulted(value.integer(1), '2000', 'the same from one IP address'),
  rateLimit: defaulted(
    value.integer(1),
    '2000',
    'requests a second from one caller, who can save up ten seconds of them',
  ),
  logLevel: defaulted(value.logLevel, 'info', 'least severity to log; audit lines are always written'),
};

export type IssuerSettings = SettingsOf<typeof issuerSettings>;

/** Injects {@link IssuerSettings}. */
export const SETTINGS = Symbol('IssuerSettings');

/** Refuses settings that are each valid but cannot work together. */
export function checkSettings(settings: IssuerSettings): void {
  checkStorageSettings(settings);
  if (settings.svidTtl > settings.maxSvidTtl) throw new UsageError('--svid-ttl is longer than --max-svid-ttl');
  if (settings.tokenTtl > settings.maxTokenTtl) throw new UsageError('--token-ttl is longer than --max-token-ttl');
  checkAuthoritySettings(settings);
  checkProxySettings(settings);
  checkLoginSettings(settings);
  requireTogether(settings, 'httpsCertFile', 'httpsKeyFile');
  const needsCluster = (['operatorServiceAccount', 'bundleConfigMap', 'encryptionKeySecret'] as const).find(
    (name) => settings[name],
  );
  if (needsCluster && !settings.kubernetes && settings.kubeconfig === undefined) {
    throw new UsageError(`${flagOf(needsCluster)} needs --kubernetes or --kubeconfig`);
  }
  if (settings.adminId.some((id) => !id.workload || !id.trustDomain.equals(settings.trustDomain))) {
    throw new UsageError(`--admin-id must be spiffe://${settings.trustDomain}/ns/<namespace>/sa/<service account>`);
  }
}
