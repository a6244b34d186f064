import type { Logger } from '@keybound/daemon';
import { UsageError } from '@keybound/daemon/settings';
import type { RevocationList, TrustFeed } from '@keybound/protocol';
import type { Identity } from '@keybound/sdk';
import type { AuthzSettings } from './settings.js';

/** The SVID to serve with, and the feed that comes with it. */
export async function loadOwnIdentity(
  { issuer, trustBundle, svidDir, tokenFile, stateDir, maxFeedAge }: AuthzSettings,
  log: Logger,
  onFeedError: (error: unknown) => void,
): Promise<{ readonly identity: Identity; readonly feed: TrustFeed }> {
  const { startIdentity } = await import('@keybound/sdk/internal');
  const options = { issuer, trustBundle, svidDir, tokenFile, stateDir, maxFeedAgeMs: maxFeedAge, prefetch: [] };
  const { identity, feed } = await startIdentity(options, neverStale);
  if (!feed) {
    identity.close();
    throw new UsageError("set --issuer to host:port of the issuer's gRPC listener");
  }
  identity.onError((err) => {
    if (err === feed.lastFailure) onFeedError(err);
    else log.warn({ err }, 'cannot keep its own certificate fresh');
  });
  // It has started from saved state, before there was a listener.
  if (!feed.isLive) onFeedError(feed.lastFailure);
  return { identity, feed };
}

// A proxy may be set to let requests through when its check fails. So past --max-feed-age the proxy is still admitted,
// and each check is answered with a refusal.
function neverStale(list: RevocationList) {
  return {
    hasAny: list.hasAny.bind(list),
    onChange: list.onChange.bind(list),
    isStale: false,
    // The verifier's metric has the age, and a name can be declared only once.
    ageMs: Infinity,
  };
}
