import { describeFailure, discoverKeys } from '@keybound/protocol/discovery';
import { SECOND, type Clock } from '@keybound/timing';
import { createLocalJWKSet, errors, type JSONWebKeySet, type JWTVerifyGetKey } from 'jose';
import { webCheck } from '../federation/endpoint-check.js';
import { isUnknownRoot } from '../federation/fetch-advice.js';
import { Refusal } from '../refusal.js';

// Anyone can send a token with an unknown key, and so this is all that limits our requests to the provider.
const COOLDOWN_MS = 5 * SECOND;
// How long a key that the provider has withdrawn goes on being accepted.
const MAX_AGE_MS = 600 * SECOND;
const TIMEOUT_MS = 5 * SECOND;

type FetchKeys = () => Promise<JSONWebKeySet>;

/**
 * The keys that a provider publishes. If it cannot be reached, that is `unavailable`. jose's own remote key set ages
 * by the wall clock: had that been ahead at a fetch, it would keep withdrawn keys and miss new ones for as long again.
 */
export function providerKeys(issuerUrl: string, fetchKeys: FetchKeys, clock: Clock): JWTVerifyGetKey {
  let held: { readonly keys: JWTVerifyGetKey; readonly at: number } | undefined;
  let outage: { readonly cause: unknown; readonly at: number } | undefined;
  let fetching: Promise<JWTVerifyGetKey> | undefined;
  const ageOf = ({ at }: { readonly at: number }) => clock.monotonic() - at;
  const fetchOnce = async () => {
    if (outage && ageOf(outage) < COOLDOWN_MS) throw unavailable(issuerUrl, outage.cause);
    try {
      return (held = { keys: createLocalJWKSet(await fetchKeys()), at: clock.monotonic() }).keys;
    } catch (cause) {
      outage = { cause, at: clock.monotonic() };
      throw unavailable(issuerUrl, cause);
    }
  };
  const refresh = () => (fetching ??= fetchOnce().finally(() => (fetching = undefined)));
  return async (header, token) => {
    const keys = held && ageOf(held) < MAX_AGE_MS ? held.keys : await refresh();
    try {
      return await keys(header, token);
    } catch (error) {
      if (!(error instanceof errors.JWKSNoMatchingKey) || (held && ageOf(held) < COOLDOWN_MS)) throw error;
      return (await refresh())(header, token);
    }
  };
}

export function discoveredAt(issuerUrl: string, caCertificates: string | undefined): FetchKeys {
  return async () => ({
    keys: await discoverKeys(issuerUrl, webCheck(caCertificates), AbortSignal.timeout(TIMEOUT_MS)),
  });
}

// The caller has proved nothing yet, so the cause is for the log alone.
function unavailable(issuerUrl: string, cause: unknown): Refusal {
  const message = `the keys of ${issuerUrl} cannot be fetched now; try again, or see the issuer's log`;
  const failure = describeFailure(cause);
  const advice = isUnknownRoot(failure) ? "; name the provider's CA in the OidcIssuer's caCertificates" : '';
  return new Refusal('unavailable', message, { cause: new Error(failure + advice) });
}
