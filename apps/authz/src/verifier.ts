import { degraded, type Health, type Logger } from '@keybound/daemon';
import { UsageError } from '@keybound/daemon/settings';
import { readText } from '@keybound/files';
import { certificatesToPem, readCertificates, SpiffeError } from '@keybound/spiffe';
import { systemClock } from '@keybound/timing';
import type { Identity } from '@keybound/sdk';
import { createVerifier, MemoryReplayStore, type DpopOptions, type Verifier } from '@keybound/verify';
import { outsideFailuresOf, verifierMaker, WatchedStore } from '@keybound/verify/internal';
import { FeedHealth } from './feed-health.js';
import { CERTIFICATE_HEADER } from './judge.js';
import { loadOwnIdentity } from './own-identity.js';
import { servesTls, type AuthzSettings } from './settings.js';

/** Takes something that must be closed when the program ends. */
export type Keep = <T extends { close(): unknown }>(resource: T) => T;

// The library's errors name its options.
const FLAGS = Object.entries({
  'set audience': 'set --audience',
  'set issuer': 'set --issuer',
  'set trustBundle': 'set --trust-bundle',
  'each of dpop.origins': '--dpop-origin',
  'dpop.nonceSecret': '--dpop-nonce-secret-file',
  "an outside issuer's issuerUrl": '--outside-issuer',
  outsideIssuers: '--outside-issuer',
});

/**
 * The library's own verifier, behind a proxy: it authenticates the proxy's connection for every request. To serve at an
 * address takes an identity too, and the two then share one connection to the issuer.
 */
export async function openVerifier(
  settings: AuthzSettings,
  log: Logger,
  health: Health,
  keep: Keep,
): Promise<{ readonly verifier: Verifier; readonly identity: Identity | undefined }> {
  const { audience, issuer, trustBundle, maxFeedAge: maxFeedAgeMs, stateDir, proxyId } = settings;
  const proxy = { format: 'nginx', header: CERTIFICATE_HEADER, ids: proxyId.map(String), unixSocket: true } as const;
  const feed = new FeedHealth(systemClock);
  const onError = (err: unknown) => {
    feed.note(err);
    log.warn({ err }, 'a dependency has failed');
  };
  try {
    const dpop = settings.dpop ? await dpopOptionsOf(settings, health, keep) : undefined;
    const outsideIssuers = await outsideIssuersOf(settings);
    const options = { audience, issuer, trustBundle, maxFeedAgeMs, stateDir, proxy, dpop, outsideIssuers, onError };
    const follow = verifierMaker(options);
    const own = servesTls(settings) ? await loadOwnIdentity(settings, log, onError) : undefined;
    if (own) keep(own.identity);
    const verifier = keep(own ? follow(own.feed) : await createVerifier(options));
    health.add('feed', () => feed.check(verifier));
    health.add('outside-issuers', () => outsideFailuresOf(verifier).flatMap((cause) => degraded(cause) ?? []));
    return { verifier, identity: own?.identity };
  } catch (cause) {
    if (cause instanceof SpiffeError && cause.code === 'invalid_id')
      throw new UsageError(`--audience: ${cause.message}`);
    if (!(cause instanceof TypeError)) throw cause;
    const message = FLAGS.reduce((text, [option, flag]) => text.replace(option, flag), cause.message);
    throw new UsageError(message, { cause });
  }
}

async function dpopOptionsOf(
  { dpopOrigin, dpopNonceSecretFile, redisUrl }: AuthzSettings,
  health: Health,
  keep: Keep,
): Promise<DpopOptions> {
  const nonceSecret = dpopNonceSecretFile && (await readText(dpopNonceSecretFile)).trim();
  const store = redisUrl === undefined ? new MemoryReplayStore() : keep(await connectToRedis(redisUrl()));
  const replayStore = keep(await WatchedStore.start(store, systemClock));
  health.add('replay-store', () => degraded(replayStore.failure && `DPoP requests get 503: ${replayStore.failure}`));
  return { origins: dpopOrigin, nonceSecret, replayStore };
}

async function connectToRedis(url: string) {
  const { RedisReplayStore } = await import('@keybound/verify/redis');
  return RedisReplayStore.connect(url);
}

async function outsideIssuersOf({ outsideIssuer, outsideAudience: audience, outsideCaFile: file }: AuthzSettings) {
  const caCertificates = file && certificatesToPem(await readCertificates(file));
  return outsideIssuer.map((issuerUrl) => ({ issuerUrl, audience, caCertificates }));
}
