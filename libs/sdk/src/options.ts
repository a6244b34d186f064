import { join, resolve } from 'node:path';
import { isAddressList, PodMount } from '@keybound/protocol';
import type { SpiffeId } from '@keybound/spiffe';
import { DAY, SECOND } from '@keybound/timing';
import type { DpopOptions, OutsideIssuer, ProxyOptions } from '@keybound/verify';
import {
  asError,
  stateDirOf,
  VERIFIER_OPTIONS,
  verifierSettingsOf,
  type VerifierSettings,
} from '@keybound/verify/internal';
import { resolveFederatedIssuers } from './federated-issuers.js';
import { invalidOptions } from './identity-error.js';
import { resolvePrefetch } from './prefetch.js';
import type { TokenOptions, TokenRequest } from './tokens/token-request.js';

/**
 * Give at most one of `tokenFile`, `joinToken`, `joinTokenFile`, `svidDir` and `workloadApi`. What neither an option
 * nor a variable gives is looked for in /var/run/secrets/keybound.dev, so a pod needs no options.
 */
export interface IdentityOptions {
  /** `host:port` of the issuer's gRPC listener, or a comma-separated list of its replicas. Default: `KEYBOUND_ISSUER`. */
  readonly issuer?: string;
  /** A PEM file with the issuer's roots. Default: ca.crt in `svidDir`, or else `KEYBOUND_TRUST_BUNDLE`. */
  readonly trustBundle?: string;
  /** A projected service-account token, read again for every renewal. Default: `KEYBOUND_TOKEN_FILE`. */
  readonly tokenFile?: string;
  /** From `keybound join-token create`. It works once. Default: `KEYBOUND_JOIN_TOKEN`. */
  readonly joinToken?: string;
  /** A file that holds a join token. It is read again if the identity expires. Default: `KEYBOUND_JOIN_TOKEN_FILE`. */
  readonly joinTokenFile?: string;
  /**
   * A folder in which another program keeps ca.crt fresh, and either tls.crt and tls.key or credentialbundle.pem.
   * Default: `KEYBOUND_SVID_DIR`.
   */
  readonly svidDir?: string;
  /**
   * A SPIFFE Workload API, as `unix:///path` or `tcp://ip:port`. It gives the roots too, and `issuer` is then needed only
   * for tokens and revocations. Default: `SPIFFE_ENDPOINT_SOCKET`, unless another of these origins is set.
   */
  readonly workloadApi?: string;
  /**
   * For each federated trust domain whose services this workload calls, `host:port` of that domain's issuer, which
   * gives the tokens for them. Default: `KEYBOUND_FEDERATED_ISSUERS`, as `domain=host:port;...`.
   */
  readonly federatedIssuers?: Readonly<Record<string, string>>;
  /**
   * A folder in which to keep what a restart needs while the issuer is away: its keys and revocations, this workload's
   * tokens and, with a join token or `tokenFile`, its certificate and private key. One process at a time can have it.
   * Default: `KEYBOUND_STATE_DIR`, or else nothing is saved.
   */
  readonly stateDir?: string;
  /**
   * Audiences to keep a token ready for, so that a rare call works while the issuer is away. Give the same options as
   * the call does. Default: `KEYBOUND_PREFETCH`, as `ID scope scope,ID`.
   */
  readonly prefetch?: readonly (
    string | SpiffeId | ({ readonly audience: string | SpiffeId } & Omit<TokenOptions, 'onBehalfOf'>)
  )[];
  /** How long to keep trying to reach the issuer at start. Default: 30 seconds. */
  readonly startTimeoutMs?: number;
  /**
   * Has its servers and its verifier refuse requests as `unavailable` once the issuer has not confirmed its revocations
   * for this long: from 3 seconds to a day. By default they keep working with those they have.
   */
  readonly maxFeedAgeMs?: number;
  /** Has its verifier also accept tokens that are bound to a DPoP key. */
  readonly dpop?: DpopOptions;
  /** Has its verifier also accept the bound tokens of these other authorization servers. */
  readonly outsideIssuers?: readonly OutsideIssuer[];
  /** Has its verifier take the client's certificate from a proxy that ends TLS, and no longer from the connection. */
  readonly proxy?: ProxyOptions;
}

export const ORIGINS = {
  tokenFile: 'KEYBOUND_TOKEN_FILE',
  joinToken: 'KEYBOUND_JOIN_TOKEN',
  joinTokenFile: 'KEYBOUND_JOIN_TOKEN_FILE',
  svidDir: 'KEYBOUND_SVID_DIR',
} as const;

/** The option that says where credentials come from, and its value. */
export interface Origin {
  readonly option: keyof typeof ORIGINS;
  readonly value: string;
}

export interface Settings extends SharedSettings {
  readonly issuer: string;
  readonly trustBundle: string;
  readonly origin: Origin;
}

/** Those that do not depend on where credentials come from. */
export interface SharedSettings extends VerifierSettings {
  readonly federatedIssuers: ReadonlyMap<string, string>;
  readonly startTimeoutMs: number;
  readonly maxFeedAgeMs?: number | undefined;
  readonly stateDir: string | undefined;
  readonly prefetch: readonly TokenRequest[];
}

const OPTIONS = [
  'issuer',
  'trustBundle',
  ...Object.keys(ORIGINS),
  'workloadApi',
  'federatedIssuers',
  'prefetch',
  'startTimeoutMs',
  ...VERIFIER_OPTIONS,
];

export function resolveOptions(options: IdentityOptions, env: NodeJS.ProcessEnv, pod = new PodMount()): Settings {
  const shared = sharedSettingsOf(options, env);
  const origin = originOf(options, env, pod);
  if (
    origin.option === 'svidDir' &&
    shared.stateDir !== undefined &&
    resolve(shared.stateDir) === resolve(origin.value)
  ) {
    throw invalidOptions('stateDir and svidDir must be different folders, or the state would replace ca.crt');
  }
  const mounted = origin.option === 'svidDir' ? join(origin.value, 'ca.crt') : undefined;
  const trustBundle = options.trustBundle ?? mounted ?? env.KEYBOUND_TRUST_BUNDLE ?? pod.trustBundle;
  if (!trustBundle) {
    const choice = "set trustBundle or KEYBOUND_TRUST_BUNDLE to the path of the issuer's bundle.pem";
    throw invalidOptions(
      `${choice}; or, in a pod, add the ConfigMap keybound-trust-bundle to the volume at ${pod.directory}`,
    );
  }
  const issuer = checkIssuer(options.issuer ?? env.KEYBOUND_ISSUER ?? pod.issuer ?? '');
  return { issuer, trustBundle, origin, ...shared };
}

export function checkIssuer(address: string): string {
  if (isAddressList(address.trim())) return address.trim();
  throw invalidOptions(
    "set issuer or KEYBOUND_ISSUER to host:port of the issuer's gRPC listener, such as 127.0.0.1:8081",
  );
}

export function sharedSettingsOf(options: IdentityOptions, env: NodeJS.ProcessEnv): SharedSettings {
  // A misspelt option would otherwise give way, unnoticed, to the environment.
  const unknown = Object.keys(options).find((name) => !OPTIONS.includes(name));
  if (unknown !== undefined) throw invalidOptions(`${JSON.stringify(unknown)} is not one of ${OPTIONS.join(', ')}`);
  const federatedIssuers = resolveFederatedIssuers(
    options.federatedIssuers,
    env.KEYBOUND_FEDERATED_ISSUERS,
    isAddressList,
  );

  const prefetch = resolvePrefetch(options.prefetch, env.KEYBOUND_PREFETCH);
  const { startTimeoutMs = 30 * SECOND, maxFeedAgeMs } = options;
  if (!(startTimeoutMs > 0 && startTimeoutMs <= DAY)) throw invalidOptions(`startTimeoutMs must be from 1 to ${DAY}`);
  try {
    // Checked before the start, which may use up a join token.
    const stateDir = stateDirOf(options, env);
    return { federatedIssuers, startTimeoutMs, maxFeedAgeMs, stateDir, prefetch, ...verifierSettingsOf(options) };
  } catch (error) {
    throw invalidOptions(asError(error).message);
  }
}

// An origin in the code hides every origin in the environment, so that one process can hold several identities.
function originOf(options: IdentityOptions, env: NodeJS.ProcessEnv, pod: PodMount): Origin {
  const names = Object.keys(ORIGINS) as Origin['option'][];
  const given = names.flatMap((option) => (options[option] === undefined ? [] : { option, value: options[option] }));
  const inherited = names.map((option) => ({ option, value: env[ORIGINS[option]] ?? '' })).filter(({ value }) => value);
  const [origin = mountedOrigin(pod), ...others] = given.length > 0 ? given : inherited;
  // What a failed `$(keybound join-token create ...)` leaves behind.
  const empty = origin ? undefined : Object.values(ORIGINS).find((variable) => env[variable] === '');
  if (empty) throw invalidOptions(`${empty} is set but empty; check the command or Secret that fills it`);
  if (!origin) {
    throw invalidOptions(
      'this process has nothing to prove its identity with: set KEYBOUND_JOIN_TOKEN to what "keybound join-token create" ' +
        'prints, or set KEYBOUND_JOIN_TOKEN_FILE, KEYBOUND_TOKEN_FILE, KEYBOUND_SVID_DIR or SPIFFE_ENDPOINT_SOCKET; ' +
        `or, in a pod, mount a token or a certificate at ${pod.directory}`,
    );
  }
  if (others.length > 0) {
    const clashing = [origin, ...others].map(({ option }) => (given.length > 0 ? option : ORIGINS[option]));
    throw invalidOptions(`${clashing.join(' and ')} are set; keep exactly one`);
  }
  if (!origin.value) throw invalidOptions(`${origin.option} is empty`);
  return origin;
}

function mountedOrigin(pod: PodMount): Origin | undefined {
  const token = pod.find('token');
  if (token) return { option: 'tokenFile', value: token };
  const certificate = pod.find('tls.crt') ?? pod.find('credentialbundle.pem');
  return certificate ? { option: 'svidDir', value: pod.directory } : undefined;
}
