import { defaulted, optional, required, value, type SettingsOf } from '@keybound/daemon/settings';

export const operatorSettings = {
  issuer: required(value.text('HOST:PORT'), "the issuer's gRPC listener, as pods are to reach it too"),
  trustBundle: required(value.file, 'the roots by which to recognise the issuer'),
  tokenFile: required(value.file, "a token of the issuer's --operator-service-account, with the audience keybound"),
  kubeconfig: optional(value.file, "the cluster to work on (default: this pod's own)"),
  lease: defaulted(
    value.namespacedName,
    'keybound-system/keybound-operator',
    'the Lease by which replicas elect a leader',
  ),
  leaseDuration: defaulted(
    value.duration('2s', '5m'),
    '15s',
    'how long a leader can be silent before another takes over',
  ),
  watchTimeout: defaulted(
    value.duration('1s', '10m'),
    '1m',
    'how often watches are renewed, which bounds a silent stall',
  ),
  resyncInterval: defaulted(
    value.duration('1s', '1h'),
    '1m',
    "how often the issuer's resources are compared with the cluster's",
  ),
  opsListen: defaulted(value.address, '127.0.0.1:9091', 'address of /healthz, /readyz and /metrics'),
  logLevel: defaulted(value.logLevel, 'info', 'least severity to log'),
};

export type OperatorSettings = SettingsOf<typeof operatorSettings>;

/** Injects {@link OperatorSettings}. */
export const SETTINGS = Symbol('OperatorSettings');

/** Injects the `Logger`. */
export const LOG = Symbol('Logger');

/** Injects the `KubernetesClient` of the Lease, which must not wait behind the other requests or share their pauses. */
export const LEASE_CLIENT = Symbol('LeaseClient');
