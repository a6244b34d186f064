import type { X509Certificate } from 'node:crypto';
import type { SvidFiles } from '@keybound/pki';
import { TrustFeed, type TrustFeedOptions } from '@keybound/protocol';
import { SpiffeError, type Credential } from '@keybound/spiffe';
import { holdProcess, systemClock, type Clock } from '@keybound/timing';
import { ErrorReporter } from './error-reporter.js';
import { IssuerClient, isRetryable, isUnknownIdentity } from './issuer-client.js';
import type { Origin, SharedSettings } from './options.js';
import { Rotator } from './rotator.js';
import type { CredentialSource } from './sources/credential-source.js';
import { DirectorySource } from './sources/directory-source.js';
import { IssuerSource } from './sources/issuer-source.js';
import { JoinToken } from './sources/join-token.js';
import { TokenFile } from './sources/token-file.js';
import { firstCredential, isClockSkew, withinStartTimeout } from './start-up.js';
import { TokenIssuers } from './tokens/token-issuers.js';

interface RotationSettings extends SharedSettings, Pick<TrustFeedOptions, 'issuer' | 'trustBundle'> {
  readonly origin: Origin | ((feed: TrustFeed) => CredentialSource);
}

export interface RotationOptions {
  readonly clock?: Clock;
  /** Abandons the start, which then rejects with the signal's reason. It has no effect afterwards. */
  readonly signal?: AbortSignal | undefined;
  /** Give one that already has a listener to hear of failed attempts during the start too. */
  readonly errors?: ErrorReporter;
  readonly saved?: Saved | undefined;
  /** Given a join token's certificate that cannot be used yet, to keep it for a later run. It must not reject. */
  readonly onWaiting?: ((files: SvidFiles) => Promise<void>) | undefined;
}

/** What an earlier run held. */
export interface Saved {
  /** If the issuer takes it, it is renewed, and no join token is needed. */
  readonly credential: Credential;
  /** The issuer's roots, if they are newer than the trust bundle. */
  readonly roots: readonly X509Certificate[] | undefined;
}

/** A certificate and the issuer's roots, both kept fresh. Closing the rotator closes the rest. */
export interface Rotation {
  readonly rotator: Rotator;
  readonly feed: TrustFeed;
  readonly issuer: IssuerClient;
  readonly errors: ErrorReporter;
}

/** Resolves once there is a certificate, and the issuer has sent its roots and keys. */
export async function startRotation(settings: RotationSettings, options: RotationOptions = {}): Promise<Rotation> {
  const { clock = systemClock, errors = new ErrorReporter() } = options;
  const onError = errors.report;
  const feed = await TrustFeed.open({
    issuer: settings.issuer,
    trustBundle: settings.trustBundle,
    savedRoots: options.saved?.roots,
    maxFeedAgeMs: settings.maxFeedAgeMs,
    onError,
  });
  const issuer = new IssuerClient(settings.issuer, feed);
  const tokenIssuers = new TokenIssuers(issuer, settings.federatedIssuers, feed);
  // The clock's timers do not hold the process, which would otherwise exit in the middle of a retry.
  const releaseProcess = holdProcess();
  const shutDown = () => {
    releaseProcess();
    feed.close();
    issuer.close();
    tokenIssuers.close();
  };

  try {
    const { origin, trustBundle, startTimeoutMs } = settings;
    const source = typeof origin === 'function' ? origin(feed) : sourceFor(origin, issuer, feed, { ...options, clock });
    const holder = typeof trustBundle === 'string' ? trustBundle : "this workload's own bundle";
    const advice = `Check that the issuer is running, that ${settings.issuer} is its gRPC listener, and that ${holder} holds its roots`;
    const mayPass = (error: unknown) =>
      isRetryable(error) ||
      isClockSkew(error) ||
      (error instanceof SpiffeError && error.code === 'not_yet_valid') ||
      // A pod and its WorkloadIdentity are applied together, and the pod may reach the issuer first.
      ('option' in origin && origin.option === 'tokenFile' && isUnknownIdentity(error));
    // Trust first: a short-lived certificate could expire while the feed was still connecting.
    const [trust, first] = await withinStartTimeout(
      { startTimeoutMs, advice },
      errors,
      options.signal,
      async (signal) => {
        const resumed = { next: () => source.next(options.saved?.credential, signal) };
        return [await feed.firstTrust(), await firstCredential(resumed, { clock, mayPass, onError, signal })] as const;
      },
    );
    const rotator = new Rotator(first, (feed.current ?? trust).bundles, {
      source,
      issueToken: (credential, request) => tokenIssuers.issue(credential, request),
      revocations: feed.revocations,
      clock,
      onError,
    });
    let knownKeys = (feed.current ?? trust).tokenKeys;
    feed.onChange(({ bundles, tokenKeys }) => {
      // Only keys that have left count: those of a federated issuer's tokens were never here.
      const left = knownKeys.filter((known) => !tokenKeys.some(({ kid }) => kid === known.kid));
      knownKeys = tokenKeys;
      rotator.current.tokens.dropSignedBy(left);
      rotator.trust(bundles);
    });
    rotator.onChange(() => {
      if (rotator.closed) shutDown();
    });
    return { rotator, feed, issuer, errors };
  } catch (error) {
    shutDown();
    throw error;
  }
}

function sourceFor(
  { option, value }: Origin,
  issuer: IssuerClient,
  feed: TrustFeed,
  { clock, onWaiting }: RotationOptions & { readonly clock: Clock },
): CredentialSource {
  const joining = { revocations: feed.revocations, onWaiting };
  switch (option) {
    case 'tokenFile':
      return new IssuerSource(issuer, new TokenFile(value), clock);
    case 'joinToken':
      return new IssuerSource(issuer, JoinToken.of(value), clock, joining);
    case 'joinTokenFile':
      return new IssuerSource(issuer, JoinToken.inFile(value), clock, joining);
    case 'svidDir':
      return new DirectorySource(value, clock, () => feed.current?.bundles);
  }
}
