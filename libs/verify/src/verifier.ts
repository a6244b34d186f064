import { hasReplacedAllKeys, uprootedDomains, type RevocationList, type Trust } from '@keybound/protocol';
import type { SpiffeId } from '@keybound/spiffe';
import { systemClock, type Cancel, type Clock } from '@keybound/timing';
import { restsOn, type AccessToken } from './access-token.js';
import { Admissions, type Admission } from './admissions.js';
import type { Caller } from './caller.js';
import {
  accessRefusal,
  checkAccess,
  checkAudience,
  checkBinding,
  checkIssuer,
  checkProof,
  checkRevocation,
  checkTime,
  expired,
  revocationRefusal,
} from './checks.js';
import { clientCertificateOn, type ClientCertificate } from './client-certificate.js';
import { ProofChecker } from './dpop/proof-checker.js';
import type { TrustedProxy } from './proxy.js';
import { connectionOf, tokenOf, usesDpopScheme, type IncomingRequest } from './request.js';
import { scopesIn, type Requirements } from './requirements.js';
import type { VerifierSettings } from './settings.js';
import { verifySignature } from './signature.js';
import { TokenCache } from './token-cache.js';
import { unknownKey } from './token-keys.js';
import { TrustedKeys } from './trusted-keys.js';
import { VerificationError } from './verification-error.js';
import { Watches } from './watches.js';

/** Checks the access tokens sent to one service. */
export interface Verifier {
  /** False without the issuer's keys, and past `maxFeedAgeMs`. Requests are then refused as `unavailable`. */
  readonly ready: boolean;
  /** How long ago its keys and revocations were last known to be current. `Infinity` until they first arrive. */
  readonly feedAgeMs: number;
  /** Rejects with a {@link VerificationError}, which knows how to answer the request. */
  verify(request: IncomingRequest, requirements?: Requirements): Promise<Caller>;
  /**
   * For work that goes on after `verify`, such as a stream. Calls `onEnd` once, never synchronously, when the caller's
   * token expires or is revoked, policy withdraws the call or a scope that `verify` required, a key or root behind the
   * token is withdrawn, the feed is too old, or the verifier is closed.
   * Returns a function to call when the work is over.
   */
  watch(caller: Caller, onEnd: (reason: VerificationError) => void, options?: WatchOptions): () => void;
  /** Stops following the issuer. Later requests are refused as `unavailable`, and watched work ends. */
  close(): void;
}

/** For {@link Verifier.watch}. */
export interface WatchOptions {
  /** Lets the work go on past the token's expiry. Whatever else ends such work still does. */
  readonly outliveToken?: boolean;
}

export interface TrustSource {
  readonly current: Trust | undefined;
  readonly revocations: RevocationList;
  onChange(listener: (trust: Trust) => void): () => void;
}

interface Settings extends VerifierSettings {
  readonly onError?: ((error: Error) => void) | undefined;
}

/** A verifier that follows `source`. Closing it unsubscribes, and leaves the source running. */
export function verifierOn(
  source: TrustSource,
  audience: string | SpiffeId,
  clock: Clock = systemClock,
  settings: Settings = {},
): Verifier {
  return new TokenVerifier(source, audience.toString(), clock, settings);
}

/** What a verifier is failing to reach, apart from Keybound's issuer: a message for each outside issuer. */
export function outsideFailuresOf(verifier: Verifier): string[] {
  return verifier instanceof TokenVerifier ? verifier.keys.outsideFailures : [];
}

class TokenVerifier implements Verifier {
  /** `undefined` until the issuer has answered, and after closing. */
  private trust: Trust | undefined;
  private readonly proxy: TrustedProxy | undefined;
  readonly keys: TrustedKeys;
  private readonly proofs: ProofChecker | undefined;
  private readonly cache = new TokenCache();
  private readonly admissions: Admissions;
  private readonly watches: Watches;
  private readonly revocations: RevocationList;
  private readonly subscriptions: Cancel[];

  constructor(
    source: TrustSource,
    private readonly audience: string,
    private readonly clock: Clock,
    { dpop, outsideIssuers = [], proxy, onError }: Settings,
  ) {
    this.proxy = proxy;
    this.watches = new Watches(clock);
    this.proofs = dpop && new ProofChecker(audience, dpop, { clock, onError });
    this.keys = new TrustedKeys(outsideIssuers, audience, { clock, onError, onChange: () => this.forgetDroppedKeys() });
    this.revocations = source.revocations;
    this.admissions = new Admissions(this.revocations.policy);
    this.subscriptions = [
      source.onChange((trust) => this.follow(trust)),
      this.revocations.onChange(() => this.watches.review()),
      this.revocations.policy.onChange(() => this.watches.review()),
    ];
    if (source.current) this.follow(source.current);
  }

  get ready(): boolean {
    return this.trust !== undefined && !this.revocations.isStale;
  }

  get feedAgeMs(): number {
    return this.revocations.ageMs;
  }

  verify(request: IncomingRequest, requirements: Requirements = {}): Promise<Caller> {
    const verdict = this.check(request, requirements);
    const algorithms = this.proofs?.algorithms;
    if (!algorithms) return verdict;
    return verdict.catch((error: unknown) => {
      throw VerificationError.offeringDpop(error, { algorithms, wasUsed: usesDpopScheme(request) });
    });
  }

  private async check(request: IncomingRequest, requirements: Requirements): Promise<Caller> {
    const scopes = scopesIn(requirements);
    this.requireTrust();
    const jwt = tokenOf(request);
    const token = this.cache.get(jwt) ?? this.remember(jwt, await verifySignature(jwt, this.keys));
    const now = this.clock.now();
    checkIssuer(token, token.key.outside?.issuerUrl ?? this.requireTrust().issuerUrl);
    checkAudience(token, token.key.outside?.audience ?? this.audience);
    checkTime(token, now);
    if (token.confirmation.method === 'jkt') {
      // Also beforehand, so that a holder who has been revoked cannot go on filling the replay store.
      checkRevocation(token, this.revocations);
      await checkProof(token, jwt, request, this.proofs);
      this.requireCurrentKey(token);
      checkTime(token, this.clock.now());
    } else {
      checkBinding(token, () => this.certificateOf(request, now), now);
    }
    checkRevocation(token, this.revocations);
    checkAccess(token, this.admissions.standingOf(token), scopes);
    return this.admissions.admit(token, jwt, scopes);
  }

  watch(caller: Caller, onEnd: (reason: VerificationError) => void, { outliveToken }: WatchOptions = {}): Cancel {
    const admission = this.admissions.of(caller);
    if (!admission) throw new TypeError('watch() takes a caller that this verifier returned');
    const outlives = outliveToken === true;
    const reviewAt = outlives ? undefined : caller.expiresAt;
    return this.watches.add(admission.token, () => this.reasonToEnd(admission, outlives), onEnd, reviewAt);
  }

  close(): void {
    for (const unsubscribe of this.subscriptions) unsubscribe();
    this.keys.close();
    this.trust = undefined;
    this.watches.review();
  }

  private requireTrust(): Trust {
    if (this.trust) return this.trust;
    throw noKeys();
  }

  private certificateOf(request: IncomingRequest, now: number): ClientCertificate | undefined {
    if (!this.proxy) return clientCertificateOn(connectionOf(request));
    return this.proxy.clientCertificateOf(request, { trust: this.trust, revocations: this.revocations }, now);
  }

  private remember(jwt: string, token: AccessToken): AccessToken {
    this.requireCurrentKey(token);
    this.cache.add(jwt, token, this.clock.now());
    return token;
  }

  // The verifier can be closed, or the key withdrawn, while the signature is checked or the replay store is asked.
  private requireCurrentKey({ key }: AccessToken): void {
    this.requireTrust();
    if (!this.keys.has(key)) throw unknownKey();
  }

  private reasonToEnd({ token, requiredScopes }: Admission, outliveToken: boolean): VerificationError | undefined {
    const { caller, key } = token;
    // A closed verifier would never hear of a revocation.
    if (!this.trust) return noKeys();
    const refusal =
      revocationRefusal(token, this.revocations) ??
      accessRefusal(token, this.admissions.standingOf(token), requiredScopes);
    if (refusal) return refusal;
    // Every key leaves some time after its tokens have expired. Only `endWithdrawn` can tell that from a withdrawal.
    if (this.clock.now() >= caller.expiresAt) return outliveToken ? undefined : expired();
    return this.keys.has(key) ? undefined : unknownKey();
  }

  private follow(trust: Trust): void {
    const before = this.trust;
    this.trust = trust;
    this.keys.follow(trust);
    this.forgetDroppedKeys();
    if (before) this.endWithdrawn(before, trust);
  }

  private endWithdrawn(before: Trust, after: Trust): void {
    const isCompromised = hasReplacedAllKeys(before, after);
    const domains = uprootedDomains(before.bundles, after.bundles);
    if (!isCompromised && domains.length === 0) return;
    this.watches.review((token) => {
      if (isCompromised && !token.key.outside) return unknownKey();
      const domain = domains.find((name) => restsOn(token, name));
      return domain === undefined
        ? undefined
        : new VerificationError('revoked', `the roots of ${domain} have been withdrawn`);
    });
  }

  private forgetDroppedKeys(): void {
    this.cache.keepOnly(({ key }) => this.keys.has(key));
    this.watches.review();
  }
}

function noKeys(): VerificationError {
  return new VerificationError('unavailable', "this service does not have the issuer's keys; try again shortly");
}
