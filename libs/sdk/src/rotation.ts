import { requireRoom } from '@keybound/files';
import { digestsOfSvid, StateFolder, TrustFeed, type Trust, type TrustFeedOptions } from '@keybound/protocol';
import { SpiffeError, type Credential } from '@keybound/spiffe';
import { holdProcess, SECOND, systemClock, type Clock } from '@keybound/timing';
import { Deadline } from './deadline.js';
import { ErrorReporter } from './error-reporter.js';
import { IdentityStore } from './identity-store.js';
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
import { waitAtMost } from './wait.js';

interface RotationSettings extends SharedSettings, Pick<TrustFeedOptions, 'issuer' | 'trustBundle'> {
  readonly origin: Origin | ((feed: TrustFeed) => CredentialSource);
}

export interface RotationOptions {
  readonly clock?: Clock;
  /** Abandons the start, which then rejects with the signal's reason. It has no effect afterwards. */
  readonly signal?: AbortSignal | undefined;
  /** Give one that already has a listener to hear of failed attempts during the start too. */
  readonly errors?: ErrorReporter;
  /** For a program that exits once it has a certificate, to which the saved one is no success. */
  readonly mustRenew?: boolean;
  /** Runs before a join token is used up, and stops the start if it rejects. */
  readonly beforeJoining?: () => Promise<void>;
}

/** A certificate and the issuer's roots, both kept fresh. Closing the rotator closes the rest. */
export interface Rotation {
  readonly rotator: Rotator;
  readonly feed: TrustFeed;
  readonly issuer: IssuerClient;
  readonly errors: ErrorReporter;
  readonly state: StateFolder | undefined;
}

/** What the steps of a start share. */
interface Start extends Omit<Rotation, 'rotator'> {
  readonly settings: RotationSettings;
  readonly options: RotationOptions;
  readonly clock: Clock;
  readonly store: IdentityStore | undefined;
}

const FIRST_TOKENS_WAIT_MS = 2 * SECOND;

/** Resolves once there is a certificate, and the issuer's roots and keys: from the issuer or, if it is away, from disk. */
export async function startRotation(settings: RotationSettings, options: RotationOptions = {}): Promise<Rotation> {
  const { clock = systemClock, errors = new ErrorReporter() } = options;
  const onError = errors.report;
  // The clock's timers do not hold the process, which would otherwise exit in the middle of a retry.
  const opened: (() => unknown)[] = [holdProcess()];
  const shutDown = () => Promise.all(opened.map((close) => close()));
  try {
    const state = settings.stateDir === undefined ? undefined : await StateFolder.open(settings.stateDir, onError);
    opened.push(() => state?.close());
    const option = 'option' in settings.origin ? settings.origin.option : undefined;
    const store = state && (await IdentityStore.load(state, option !== undefined && option !== 'svidDir', onError));
    if (option?.startsWith('joinToken') && !store?.credential) {
      if (state) await requireRoom(state.path);
      await options.beforeJoining?.();
    }
    const feed = await TrustFeed.open({ ...settings, state, onError });
    opened.push(() => feed.close());
    if (store) state.keep(() => store.files());
    const parts = { feed, issuer: new IssuerClient(feed.connection), errors, state };
    const rotator = await startRotator({ ...parts, settings, options, clock, store });
    rotator.onChange(() => {
      if (rotator.closed) void shutDown();
    });
    return { ...parts, rotator };
  } catch (error) {
    await shutDown();
    throw error;
  }
}

async function startRotator(start: Start): Promise<Rotator> {
  const { settings, feed, issuer, errors, state, store, clock } = start;
  const { origin, prefetch } = settings;
  const source = typeof origin === 'function' ? origin(feed) : sourceFor(origin, start);
  const [firstTrust, first] = await firstOf(source, start);
  const trust = feed.current ?? firstTrust;
  feed.connection.present(first);
  const tokenIssuers = new TokenIssuers(
    { client: issuer, policy: feed.revocations.policy },
    settings.federatedIssuers,
    feed,
  );
  const rotator = new Rotator(first, trust.bundles, {
    ...tokenIssuers.parts,
    source,
    prefetch,
    revocations: feed.revocations,
    clock,
    onError: errors.report,
    onToken: state && (({ onBehalfOf }) => void (onBehalfOf ?? state.update())),
  });
  tokenIssuers.serve(rotator);
  followFeed(rotator, feed, trust);
  const { tokens } = rotator.current;
  const wanted = [...prefetch, ...(store?.follow(rotator, trust) ?? [])];
  tokens.dropRevoked(feed.revocations);
  // A join token has been spent on it, so the certificate is saved before anything is waited for.
  await state?.update();
  // So that an outage which begins just after the start finds them there.
  if (feed.isLive && wanted.length > 0) {
    await waitAtMost(
      Deadline.in(clock, FIRST_TOKENS_WAIT_MS),
      Promise.allSettled(wanted.map((one) => tokens.get(one))),
    );
    await state?.update();
  }
  return rotator;
}

function followFeed(rotator: Rotator, feed: TrustFeed, { tokenKeys: firstKeys }: Trust): void {
  let knownKeys = firstKeys;
  feed.onChange(({ bundles, tokenKeys }) => {
    // Only keys that have left count: those of a federated issuer's tokens were never here.
    const left = knownKeys.filter((known) => !tokenKeys.some(({ kid }) => kid === known.kid));
    knownKeys = tokenKeys;
    rotator.current.tokens.dropSignedBy(left);
    rotator.trust(bundles);
  });
  rotator.onChange(() => feed.connection.present(rotator.current.credential));
}

function firstOf(source: CredentialSource, start: Start): Promise<readonly [Trust, Credential]> {
  const { settings, options, feed, errors, clock } = start;
  const { origin, trustBundle, startTimeoutMs } = settings;
  const holder = typeof trustBundle === 'string' ? trustBundle : "this workload's own bundle";
  const advice = () =>
    `${whyNotFromState(start)}Check that the issuer is running, that ${settings.issuer} is its gRPC listener, and that ${holder} holds its roots`;
  const mayPass = (error: unknown) =>
    isRetryable(error) ||
    isClockSkew(error) ||
    (error instanceof SpiffeError && error.code === 'not_yet_valid') ||
    // A pod and its WorkloadIdentity are applied together, and the pod may reach the issuer first.
    ('option' in origin && origin.option === 'tokenFile' && isUnknownIdentity(error));
  // Trust first: a short-lived certificate could expire while the feed was still connecting.
  return withinStartTimeout({ startTimeoutMs, advice }, errors, options.signal, async (signal) => {
    const resumed = { next: () => resume(source, start, signal) };
    return [
      await feed.firstTrust(),
      await firstCredential(resumed, { clock, mayPass, onError: errors.report, signal }),
    ];
  });
}

// An issuer that is there has its say on the saved certificate. One that is away is not waited for.
async function resume(source: CredentialSource, start: Start, signal: AbortSignal): Promise<Credential> {
  const saved = start.store?.credential;
  const standsIn = () => saved !== undefined && !start.options.mustRenew && isUsable(saved, start);
  if (saved && !start.feed.isLive && standsIn()) return saved;
  try {
    return await source.next(saved, signal);
  } catch (error) {
    if (saved && isRetryable(error) && standsIn()) return saved;
    throw error;
  }
}

function whyNotFromState(start: Start): string {
  const { state, store, feed } = start;
  if (!state) return '';
  if (!feed.current) return `${state.path} has no feed.json that can be used. `;
  return store?.credential && !isUsable(store.credential, start)
    ? `The certificate in ${state.path} is out of date or revoked. `
    : '';
}

function isUsable({ svid }: Credential, { feed, clock }: Start): boolean {
  if (!feed.current || feed.revocations.hasAny(digestsOfSvid(svid))) return false;
  try {
    svid.verify(feed.current.bundles, clock.now());
    return true;
  } catch (error) {
    if (error instanceof SpiffeError) return false;
    throw error;
  }
}

function sourceFor({ option, value }: Origin, { issuer, feed, clock, store }: Start): CredentialSource {
  const joining = {
    revocations: feed.revocations,
    onWaiting: store && ((waiting: Credential) => store.keepWaiting(waiting)),
  };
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
