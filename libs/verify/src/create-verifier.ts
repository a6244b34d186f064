import { isAddressList, PodMount, StateFolder, TrustFeed } from '@keybound/protocol';
import { SpiffeId } from '@keybound/spiffe';
import { SECOND, systemClock } from '@keybound/timing';
import type { DpopOptions } from './dpop/options.js';
import { Outage } from './outage.js';
import type { OutsideIssuer } from './outside-issuers.js';
import type { ProxyOptions } from './proxy.js';
import { stateDirOf, VERIFIER_OPTIONS, verifierSettingsOf } from './settings.js';
import { refuseUnknownOptions } from './unknown-options.js';
import { verifierOn, type TrustSource, type Verifier } from './verifier.js';

/** For {@link createVerifier}. An unknown or malformed option is refused. */
export interface VerifierOptions {
  /** This service's SPIFFE ID, or its `https://` alias. A token for anything else is refused. */
  readonly audience: string | SpiffeId;
  /** `host:port` of the issuer's gRPC listener, or a comma-separated list of its replicas. By default, `KEYBOUND_ISSUER`, or else what the pod has mounted. */
  readonly issuer?: string;
  /** The path of a PEM file with the issuer's roots. By default, `KEYBOUND_TRUST_BUNDLE`, or else the pod's ca.crt. */
  readonly trustBundle?: string;
  /**
   * Refuses requests as `unavailable` once the issuer has not confirmed its revocations for this long: from 3 seconds
   * to a day. By default the verifier keeps working with those it has.
   */
  readonly maxFeedAgeMs?: number;
  /**
   * A folder in which to keep the issuer's keys and revocations, so that the next start does not need the issuer. One
   * verifier at a time can have it. By default, `KEYBOUND_STATE_DIR`.
   */
  readonly stateDir?: string;
  /** Also accepts tokens that are bound to a DPoP key. */
  readonly dpop?: DpopOptions;
  /** Also accepts the bound tokens of these other authorization servers, with whatever scopes they grant. */
  readonly outsideIssuers?: readonly OutsideIssuer[];
  /** Takes the client's certificate from a proxy that ends TLS, and no longer from the connection. */
  readonly proxy?: ProxyOptions;
  /** Told of each failed attempt to reach an issuer, and of each outage of the replay store. By default, each outage gives one process warning. */
  readonly onError?: (error: Error) => void;
}

const FIRST_KEYS_WAIT_MS = 5 * SECOND;

/**
 * A verifier to which the issuer pushes its keys, revocations and changes of policy. It resolves once they have arrived
 * or, if the issuer is away, have been read from `stateDir` or the pod. With neither, it resolves after 5 seconds, so
 * that a service can start all the same: see {@link Verifier.ready}.
 */
export async function createVerifier(options: VerifierOptions): Promise<Verifier> {
  const follow = verifierMaker(options);
  const outage = new Outage(options.onError);
  const [source, stateDir] = [issuerOf(options), stateDirOf(options, process.env)];
  const state = stateDir === undefined ? undefined : await StateFolder.open(stateDir, outage.report);
  const feed = await TrustFeed.open({
    ...source,
    state,
    maxFeedAgeMs: options.maxFeedAgeMs,
    onError: outage.report,
  }).catch(async (error: unknown) => {
    await state?.close();
    throw error;
  });
  feed.onChange(() => outage.end());
  await waitForKeys(feed);
  await state?.update();
  // This verifier is the feed's only user, so the feed ends with its subscription.
  const onChange: TrustFeed['onChange'] = (listener) => {
    const unsubscribe = feed.onChange(listener);
    return () => {
      unsubscribe();
      feed.close();
      void state?.close();
    };
  };
  return follow({ current: feed.current, revocations: feed.revocations, onChange });
}

/** Checks the options, and returns the way to make their verifier on a feed. */
export function verifierMaker(options: VerifierOptions): (feed: TrustSource) => Verifier {
  refuseUnknownOptions(options, ['audience', 'issuer', 'trustBundle', ...VERIFIER_OPTIONS, 'onError']);
  const settings = { ...verifierSettingsOf(options), onError: options.onError };
  const audience = audienceOf(options);
  return (feed) => verifierOn(feed, audience, systemClock, settings);
}

function audienceOf(options: VerifierOptions): string {
  const audience = String(options.audience);
  if (audience.startsWith('spiffe:')) return SpiffeId.parse(audience).toString();
  if (audience.startsWith('https://')) return audience;
  throw new TypeError("set audience to this service's SPIFFE ID, such as spiffe://example.org/ns/shop/sa/cart");
}

function issuerOf(options: VerifierOptions): { issuer: string; trustBundle: string } {
  const pod = new PodMount();
  const issuer = options.issuer ?? process.env.KEYBOUND_ISSUER ?? pod.issuer;
  const trustBundle = options.trustBundle ?? process.env.KEYBOUND_TRUST_BUNDLE ?? pod.trustBundle;
  if (!issuer || !isAddressList(issuer)) {
    throw new TypeError("set issuer or KEYBOUND_ISSUER to host:port of the issuer's gRPC listener, not to a URL");
  }
  if (!trustBundle) throw new TypeError("set trustBundle or KEYBOUND_TRUST_BUNDLE to the issuer's bundle.pem file");
  return { issuer, trustBundle };
}

function waitForKeys(feed: TrustFeed): Promise<void> {
  return new Promise((resolve) => {
    // Not the clock's kind of timer: with the issuer down, nothing else would keep a starting process alive.
    const timer = setTimeout(resolve, FIRST_KEYS_WAIT_MS);
    void feed.firstTrust().then(() => {
      clearTimeout(timer);
      resolve();
    });
  });
}
